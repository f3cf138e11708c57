//! All selectors of a pass as one automaton over the levels of a path.
//!
//! A state is the set of path parts that match up to the current level. States and transitions are
//! worked out on first use and remembered per thread, so a step costs two table lookups however
//! many selectors there are. Each state knows the rules that apply in it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;

use super::config::PiiConfig;
use super::detect::{Finder, Prefilter};
use super::error::ScrubConfigError;
use super::rule::{Catalogue, Rule, RuleSource};
use super::selector::{Segment, Selector, is_specific};
use super::settings::MESSAGE_PARAMETER;
use crate::json::{Name, NodeRef, hash_key};
use crate::protocol::schema::{Pii, attributes};

/// How many passes a thread remembers.
const MAX_PASSES: usize = 64;
/// A pass that has learned more transitions than this is forgotten after the payload.
const MAX_TRANSITIONS: usize = 4096;
const RECENT_SLOTS: usize = 64;
const KEY_SLOTS: usize = 256;
/// Names that differ only in the middle have the same hash, and a payload often has three of those.
const KEYS_IN_SLOT: usize = 4;
const MAX_REMEMBERED_KEY: usize = 128;

#[derive(Debug)]
pub(super) struct Pass {
    /// No other pass has this number.
    pub serial: u64,
    /// The settings see an attribute's value under its name; `piiConfig` sees `name.value`.
    pub is_from_settings: bool,
    /// Some application is a plain path that starts with `$attachments.<file name>`.
    pub names_attachments: bool,
    /// Some rule has a pattern for keys, which may tell capitals from small letters.
    pub minds_case: bool,
    pub rules: Vec<Rule>,
    applications: Vec<(Formula, Vec<usize>)>,
    /// The parts of all paths, one path after another.
    positions: Vec<Position>,
    /// A number for each key, in lower case, and each index that some path names.
    symbols: HashMap<String, u32>,
    indexes: HashMap<usize, u32>,
}

/// A selector, with each path replaced by the position of its last part.
#[derive(Debug)]
enum Formula {
    And(Vec<Formula>),
    Or(Vec<Formula>),
    Not(Box<Formula>),
    Path { end: usize, is_specific: bool },
}

#[derive(Debug)]
struct Position {
    wants: Want,
    is_first: bool,
}

#[derive(Debug, PartialEq)]
enum Want {
    Type(u32),
    Symbol(u32),
    Any,
    Deep,
}

/// The symbol of a key or index that no path names.
const UNNAMED: u32 = 0;

impl Pass {
    /// Compiles a config. Returns `None` if it applies no rule anywhere.
    pub fn compile(
        config: &PiiConfig,
        source: RuleSource,
        skipped: &mut Vec<ScrubConfigError>,
    ) -> Result<Option<Self>, ScrubConfigError> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let is_from_settings = source == RuleSource::Settings;
        let mut pass = Self {
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            is_from_settings,
            names_attachments: false,
            minds_case: false,
            rules: Vec::new(),
            applications: Vec::new(),
            positions: Vec::new(),
            symbols: HashMap::default(),
            indexes: HashMap::default(),
        };
        let catalogue = Catalogue::new(config, source, skipped)?;
        let mut sorted = BTreeMap::new();
        for (text, ids) in &config.applications {
            sorted.insert(Selector::parse(text)?, ids);
        }
        for (selector, ids) in sorted {
            pass.names_attachments |= selector.names_attachment();
            let first = pass.rules.len();
            pass.rules.extend(catalogue.resolve(ids, skipped));
            let application = (pass.add(selector), (first..pass.rules.len()).collect());
            pass.applications.push(application);
        }
        pass.minds_case = !is_from_settings
            && pass
                .rules
                .iter()
                .any(|rule| matches!(rule.finder, Finder::Pair(_)));
        Ok((!pass.rules.is_empty()).then_some(pass))
    }

    fn add(&mut self, selector: Selector) -> Formula {
        match selector {
            Selector::And(all) => {
                Formula::And(all.into_iter().map(|inner| self.add(inner)).collect())
            }
            Selector::Or(all) => {
                Formula::Or(all.into_iter().map(|inner| self.add(inner)).collect())
            }
            Selector::Not(inner) => Formula::Not(Box::new(self.add(*inner))),
            Selector::Path(parts) => {
                for (index, part) in parts.iter().enumerate() {
                    let fresh = (self.symbols.len() + self.indexes.len()) as u32 + 1;
                    let wants = match part {
                        Segment::Type(value_type) => Want::Type(value_type.bit()),
                        Segment::Key(key) => Want::Symbol(
                            *self
                                .symbols
                                .entry(key.to_ascii_lowercase())
                                .or_insert(fresh),
                        ),
                        Segment::Index(index) => {
                            Want::Symbol(*self.indexes.entry(*index).or_insert(fresh))
                        }
                        Segment::Any => Want::Any,
                        Segment::Deep => Want::Deep,
                    };
                    self.positions.push(Position {
                        wants,
                        is_first: index == 0,
                    });
                }
                Formula::Path {
                    end: self.positions.len() - 1,
                    is_specific: is_specific(&parts),
                }
            }
        }
    }

    /// Runs `work` with this thread's memory of the automaton.
    pub fn with_cursor<'p, T>(&'p self, work: impl FnOnce(&mut Cursor<'p>) -> T) -> T {
        thread_local! {
            static MEMORIES: RefCell<HashMap<u64, Box<Memory>>> = RefCell::default();
        }
        let memory = MEMORIES.with_borrow_mut(|memories| memories.remove(&self.serial));
        let mut cursor = Cursor {
            pass: self,
            memory: memory.unwrap_or_else(|| Box::new(Memory::new())),
        };
        let result = work(&mut cursor);
        if cursor.memory.transitions.len() <= MAX_TRANSITIONS {
            MEMORIES.with_borrow_mut(|memories| {
                if memories.len() >= MAX_PASSES {
                    memories.clear();
                }
                memories.insert(self.serial, cursor.memory);
            });
        }
        result
    }

    fn advance(&self, active: &[usize], symbol: u32, types: u32) -> Vec<usize> {
        let is_active = |position| active.binary_search(&position).is_ok();
        let matches = |&index: &usize| {
            let Position { wants, is_first } = &self.positions[index];
            let fits = match *wants {
                Want::Type(bit) => types & bit != 0,
                Want::Symbol(wanted) => wanted == symbol,
                Want::Any | Want::Deep => true,
            };
            fits && (*is_first || is_active(index - 1) || *wants == Want::Deep && is_active(index))
        };
        (0..self.positions.len()).filter(matches).collect()
    }

    fn actions(&self, active: &[usize], class: Pii) -> Option<Rc<Actions>> {
        let applying = self
            .applications
            .iter()
            .filter(|(formula, _)| formula.holds(active, class));
        let rules: Vec<usize> = applying.flat_map(|(_, rules)| rules).copied().collect();
        let all = || rules.iter().map(|&index| &self.rules[index]);
        let clues = all().fold(Prefilter::NONE, |clues, rule| clues | rule.finder.clues());
        let is_unconditional = all().any(|rule| rule.finder.is_unconditional());
        (!rules.is_empty()).then(|| {
            Rc::new(Actions {
                rules,
                clues,
                is_unconditional,
            })
        })
    }
}

impl Formula {
    fn holds(&self, active: &[usize], class: Pii) -> bool {
        match self {
            Self::And(all) => all.iter().all(|inner| inner.holds(active, class)),
            Self::Or(all) => all.iter().any(|inner| inner.holds(active, class)),
            Self::Not(inner) => !inner.holds(active, class),
            Self::Path { end, is_specific } => {
                (*is_specific || class == Pii::Always) && active.binary_search(end).is_ok()
            }
        }
    }
}

/// The rules that apply to a value, in order.
#[derive(Debug)]
pub(super) struct Actions {
    /// Positions in [`Pass::rules`].
    pub rules: Vec<usize>,
    /// A string with none of these, under a harmless key, needs no closer look.
    pub clues: Prefilter,
    /// Some rule must see every value, whatever its clues.
    pub is_unconditional: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct State(u32);

/// How a value is reached from its container.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Step {
    symbol: u32,
    /// The [`rule_bit`] of each rule of the pass that takes a value for this key alone.
    pub taking_rules: u32,
    /// The class of an attribute with this name, if that is registered.
    pub attribute_class: Option<Pii>,
    /// An attribute with this name is a parameter of a message.
    pub is_parameter: bool,
    /// An attribute with this name is an HTTP header.
    pub is_header: bool,
}

impl Step {
    pub fn is_sensitive(self) -> bool {
        self.taking_rules != 0
    }
}

/// All rules from some position in [`Pass::rules`] on share this bit.
pub(super) const SHARED_RULE_BIT: u32 = 1 << 31;

/// Returns the bit of the rule at this position.
pub(super) fn rule_bit(position: usize) -> u32 {
    1 << position.min(31)
}

/// For the classes `Always` and `Named`.
type ActionsByClass = [Option<Rc<Actions>>; 2];

/// A state, the symbol of the next level, and the types of the value there.
type Transition = (State, u32, u32);

type KnownKey = (Name<Box<str>>, Step);

struct Memory {
    /// For each state, its active positions and its actions.
    states: Vec<(Vec<usize>, ActionsByClass)>,
    by_positions: HashMap<Vec<usize>, State>,
    transitions: HashMap<Transition, State>,
    /// The transitions that were taken last, which are found faster here.
    recent: [Option<(Transition, State)>; RECENT_SLOTS],
    /// The last keys with each hash, the newest first.
    keys: Vec<[Option<KnownKey>; KEYS_IN_SLOT]>,
}

impl Memory {
    fn new() -> Self {
        let (by_positions, transitions) = Default::default();
        Self {
            states: vec![(Vec::new(), [None, None])],
            by_positions,
            transitions,
            recent: [None; RECENT_SLOTS],
            keys: vec![Default::default(); KEY_SLOTS],
        }
    }
}

pub(super) struct Cursor<'p> {
    pub pass: &'p Pass,
    memory: Box<Memory>,
}

impl Cursor<'_> {
    pub fn key(&mut self, key: &str) -> Step {
        let slot = usize::from(hash_key(key.as_bytes())) % KEY_SLOTS;
        self.recall(slot, |known| *known.text == *key)
            .unwrap_or_else(|| self.learn_key(key, slot))
    }

    /// [`Self::key`] for the name under which `member` stands.
    #[inline]
    pub fn member(&mut self, member: NodeRef<'_>) -> Step {
        let slot = usize::from(member.key_hash()) % KEY_SLOTS;
        self.recall(
            slot,
            #[inline(always)]
            |known| known.is_key_of(member),
        )
        .unwrap_or_else(|| self.learn_key(member.key(), slot))
    }

    #[inline(always)]
    fn recall(&self, slot: usize, is_wanted: impl Fn(&Name<Box<str>>) -> bool) -> Option<Step> {
        for known in &self.memory.keys[slot] {
            let (name, step) = known.as_ref()?;
            if is_wanted(name) {
                return Some(*step);
            }
        }
        None
    }

    #[cold]
    fn learn_key(&mut self, key: &str, slot: usize) -> Step {
        let clues = Prefilter::of(key.as_bytes());
        let step = Step {
            attribute_class: attributes::class_of(key),
            is_parameter: key.starts_with(MESSAGE_PARAMETER),
            is_header: key.contains(".header."),
            symbol: self
                .pass
                .symbols
                .get(&key.to_ascii_lowercase())
                .copied()
                .unwrap_or(UNNAMED),
            taking_rules: (self.pass.rules.iter().enumerate())
                .filter(|(_, rule)| rule.finder.takes_key(key, clues))
                .fold(0, |bits, (position, _)| bits | rule_bit(position)),
        };
        if key.len() <= MAX_REMEMBERED_KEY {
            let known = &mut self.memory.keys[slot];
            known.rotate_right(1);
            known[0] = Some((Name::new(key.into()), step));
        }
        step
    }

    #[inline]
    pub fn index(&self, index: usize) -> Step {
        Step {
            symbol: self.pass.indexes.get(&index).copied().unwrap_or(UNNAMED),
            ..Step::default()
        }
    }

    /// The state one level further down, at a value with the [`ValueType`] bits `types`.
    #[inline(always)]
    pub fn enter(&mut self, from: State, step: Step, types: u32) -> State {
        let transition = (from, step.symbol, types);
        let slot = (from.0 * 7 + step.symbol * 3 + types.trailing_zeros()) as usize % RECENT_SLOTS;
        match self.memory.recent[slot] {
            Some((known, state)) if known == transition => state,
            _ => self.enter_again(transition, slot),
        }
    }

    #[inline(never)]
    fn enter_again(&mut self, transition: Transition, slot: usize) -> State {
        let (from, symbol, types) = transition;
        let known = self.memory.transitions.get(&transition).copied();
        let state = known.unwrap_or_else(|| self.learn(from, symbol, types));
        self.memory.recent[slot] = Some((transition, state));
        state
    }

    #[cold]
    fn learn(&mut self, from: State, symbol: u32, types: u32) -> State {
        let Memory {
            states,
            by_positions,
            transitions,
            ..
        } = &mut *self.memory;
        let active = self.pass.advance(&states[from.0 as usize].0, symbol, types);
        let state = *by_positions.entry(active).or_insert_with_key(|active| {
            states.push((
                active.clone(),
                [Pii::Always, Pii::Named].map(|class| self.pass.actions(active, class)),
            ));
            State(states.len() as u32 - 1)
        });
        transitions.insert((from, symbol, types), state);
        state
    }

    #[inline]
    pub fn actions(&self, state: State, class: Pii) -> Option<&Rc<Actions>> {
        self.memory.states[state.0 as usize]
            .1
            .get(class as usize)?
            .as_ref()
    }
}
