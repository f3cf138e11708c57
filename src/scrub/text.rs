//! Applies rules to one value.
//!
//! What has been redacted, here or by an earlier hop, is never searched again: while rules run, each
//! such range is a single NUL in the text, with its content kept aside.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::automaton::{Actions, Pass, SHARED_RULE_BIT, Step, rule_bit};
use super::detect::{Finder, Prefilter, Ranges};
use super::rule::{Method, Rule, hash};
use crate::protocol::{Remark, Remarks};

pub(super) const HOLE: char = '\0';

/// What the rules make of a value.
#[derive(Debug, PartialEq)]
pub(super) enum Change<'r> {
    Keep,
    /// By the rule of that name.
    Null(&'r str),
    Rewrite(String, Remarks),
}

/// A key for which some rules of the pass take any value.
#[derive(Clone, Copy)]
pub(super) struct SensitiveKey<'k> {
    text: &'k str,
    taking_rules: u32,
}

impl<'k> SensitiveKey<'k> {
    #[inline(always)]
    pub fn of(step: Step, text: &'k str) -> Option<Self> {
        step.is_sensitive().then_some(Self {
            text,
            taking_rules: step.taking_rules,
        })
    }
}

/// Returns whether the rule at `position` takes a value whatever it holds.
fn takes_whole(pass: &Pass, position: usize, key: Option<SensitiveKey<'_>>) -> bool {
    let finder = &pass.rules[position].finder;
    let takes_key = |key: SensitiveKey<'_>| match key.taking_rules & rule_bit(position) {
        0 => false,
        SHARED_RULE_BIT => finder.takes_key(key.text, Prefilter::ALL),
        _ => true,
    };
    matches!(finder, Finder::Anything) || key.is_some_and(takes_key)
}

/// For a number, array or object, which can only go whole.
pub(super) fn change_of_other<'r>(
    pass: &'r Pass,
    actions: &Actions,
    key: Option<SensitiveKey<'_>>,
) -> Change<'r> {
    let mut positions = actions.rules.iter().copied();
    match positions.find(|&position| takes_whole(pass, position, key)) {
        Some(position) => Change::Null(&pass.rules[position].label),
        None => Change::Keep,
    }
}

/// For a string. `earlier` gives the remarks that it came with.
#[inline]
pub(super) fn change_of_text<'r, 'n>(
    pass: &'r Pass,
    actions: &Actions,
    key: Option<SensitiveKey<'_>>,
    value: &str,
    may_hold_nul: bool,
    earlier: impl FnOnce() -> &'n [Remark],
) -> Change<'r> {
    let clues = if may_hold_nul && value.contains(HOLE) {
        Prefilter::ALL
    } else {
        Prefilter::of(value.as_bytes())
    };
    let is_suspect = key.is_some() || actions.is_unconditional || clues.meets(actions.clues);
    if !is_suspect || matches!(value, "" | "true" | "false" | "null" | "undefined") {
        return Change::Keep;
    }
    apply(pass, actions, key, Text::new(value, earlier()), clues)
}

fn apply<'r: 'v, 'v>(
    pass: &'r Pass,
    actions: &Actions,
    key: Option<SensitiveKey<'_>>,
    mut text: Text<'v>,
    clues: Prefilter,
) -> Change<'r> {
    for &position in &actions.rules {
        let rule = &pass.rules[position];
        let is_taken = takes_whole(pass, position, key);
        if !is_taken && !rule.finder.is_unconditional() && !rule.finder.clues().meets(clues) {
            continue;
        }
        if is_taken && rule.method == Method::Remove {
            return Change::Null(&rule.label);
        }
        if is_taken && !matches!(rule.finder, Finder::Anything) {
            text.redact_all(rule);
            continue;
        }
        for search in rule.finder.searches(clues) {
            if text.is_all_redacted()
                || search
                    .required
                    .is_some_and(|part| !text.open.contains(part))
            {
                continue;
            }
            if !search.takes_all {
                text.redact(&search.expression.find(&text.open), rule);
            } else if search.expression.is_match(&text.open) {
                text.redact_all(rule);
            }
        }
    }
    text.finish()
}

/// Redacts the ranges that `find` gives for the text that can still be searched.
pub(super) fn redact_found(
    value: &str,
    earlier: &[Remark],
    rule: &Rule,
    find: impl FnOnce(&str) -> Ranges,
) -> Change<'static> {
    let mut text = Text::new(value, earlier);
    text.redact(&find(&text.open), rule);
    text.finish()
}

fn holes_in(text: &str) -> impl Iterator<Item = usize> {
    memchr::memchr_iter(HOLE as u8, text.as_bytes())
}

/// Returns what takes the place of a text that `rule` has found. An unknown method leaves no trace.
fn hole_for<'a>(found: &str, rule: &'a Rule) -> Option<(Cow<'a, str>, Remark)> {
    let (content, kind) = match &rule.method {
        Method::Remove => ("".into(), 'x'),
        Method::Replace(text) => (text.into(), 's'),
        Method::Mask => ("*".repeat(found.chars().count()).into(), 'm'),
        Method::Hash => (hash(found.as_bytes()).into(), 'p'),
        Method::Unknown => return None,
    };
    let remark = Remark {
        rule: rule.label.clone(),
        kind,
        range: None,
    };
    Some((content, remark))
}

struct Text<'a> {
    /// The text that can still be searched, with a [`HOLE`] for each of `holes`.
    open: Cow<'a, str>,
    holes: SmallVec<[(Cow<'a, str>, Remark); 1]>,
    is_changed: bool,
}

impl<'a> Text<'a> {
    fn new(value: &'a str, earlier: &[Remark]) -> Self {
        let mut text = Self {
            open: value.into(),
            holes: SmallVec::new(),
            is_changed: false,
        };
        if earlier.iter().all(|remark| remark.range.is_none()) && holes_in(value).next().is_none() {
            return text;
        }
        let mut open = String::with_capacity(value.len());
        let mut copied = 0;
        for remark in earlier {
            if let Some((start, end)) = remark.range
                && let (Some(before), Some(inside)) =
                    (value.get(copied..start), value.get(start..end))
            {
                open.extend(before.split(HOLE).chain(["\0"]));
                text.holes.push((inside.into(), remark.clone()));
                copied = end;
            }
        }
        open.extend(value[copied..].split(HOLE));
        text.open = open.into();
        text
    }

    fn is_all_redacted(&self) -> bool {
        self.open.bytes().all(|byte| byte == HOLE as u8)
    }

    fn redact_all(&mut self, rule: &'a Rule) {
        self.redact(
            &[Range {
                start: 0,
                end: self.open.len(),
            }],
            rule,
        );
    }

    fn redact(&mut self, ranges: &[Range<usize>], rule: &'a Rule) {
        if ranges.is_empty() || self.is_all_redacted() {
            return;
        }
        let mut old_holes = std::mem::take(&mut self.holes).into_iter();
        if let [range] = ranges
            && *range == (0..self.open.len())
        {
            let hole = hole_for(&self.open, rule);
            self.open = if hole.is_some() { "\0" } else { "" }.into();
            self.holes.extend(hole);
            self.is_changed = true;
            return;
        }

        let mut open = String::with_capacity(self.open.len());
        let mut copied = 0;
        for range in ranges {
            let before = &self.open[copied..range.start];
            let found = &self.open[range.clone()];
            open.push_str(before);
            self.holes
                .extend(old_holes.by_ref().take(holes_in(before).count()));
            old_holes
                .by_ref()
                .take(holes_in(found).count())
                .for_each(drop);
            copied = range.end;
            if let Some(hole) = hole_for(found, rule) {
                open.push(HOLE);
                self.holes.push(hole);
            }
        }
        open.push_str(&self.open[copied..]);
        self.holes.extend(old_holes);
        self.open = open.into();
        self.is_changed = true;
    }

    fn finish(self) -> Change<'static> {
        if !self.is_changed {
            return Change::Keep;
        }
        let size = self.open.len()
            + self
                .holes
                .iter()
                .map(|(content, _)| content.len())
                .sum::<usize>();
        let mut value = String::with_capacity(size);
        let mut remarks = Remarks::new();
        let mut copied = 0;
        for (at, (content, remark)) in holes_in(&self.open).zip(self.holes) {
            value.push_str(&self.open[copied..at]);
            remarks.push(Remark {
                range: Some((value.len(), value.len() + content.len())),
                ..remark
            });
            value.push_str(&content);
            copied = at + 1;
        }
        value.push_str(&self.open[copied..]);
        Change::Rewrite(value, remarks)
    }
}
