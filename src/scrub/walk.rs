//! Walks a payload beside its schema, steps the automaton, and collects what the rules decide.

use std::borrow::Cow;

use foldhash::HashSet;
use smallvec::smallvec;

use super::automaton::{Cursor, Pass, State, Step};
use super::changes::{apply_change, rescue_address};
use super::settings::MESSAGE_PARAMETER;
use super::text::{self, Change, SensitiveKey};
use crate::json::{Id, Kind, NodeRef, Twin, TwinSet};
use crate::protocol::schema::text::capitalized;
use crate::protocol::schema::{Pairs, Pii, Schema, Shape, ValueType, context_schema, tables};
use crate::protocol::{Annotated, Remark};

/// Room for this many changes is reserved with the first one, since few payloads have more.
const USUAL_CHANGES: usize = 24;

/// Returns how many values the rules have changed.
pub(super) fn scrub(
    pass: &Pass,
    payload: &mut Annotated<'_>,
    root: Id,
    schema: &'static Schema,
) -> usize {
    let mut spared = take_spared(payload, pass);
    let changes = pass.with_cursor(|cursor| {
        // An event is no level of its own paths; a log or span is.
        let state = schema.value_type.map_or(State::default(), |own| {
            cursor.enter(State::default(), Step::default(), own.bit())
        });
        let mut walker = Walker {
            cursor,
            payload,
            spared: &mut spared,
            spared_data: HashSet::default(),
            is_in_span_data: false,
            changes: Vec::new(),
        };
        walker.schema(payload.document.value(root), state, schema);
        walker.changes
    });
    payload.spared.push((pass.serial, spared));
    let count = changes.len();
    for (id, change) in changes {
        apply_change(payload, id, change);
    }
    if let Some(user) = payload
        .document
        .value(root)
        .get("user")
        .filter(|&user| schema.field(user).is_some())
    {
        rescue_address(payload, user.id());
    }
    count
}

/// Takes out what a pass has learned from the earlier entries of a container.
fn take_spared(payload: &mut Annotated<'_>, pass: &Pass) -> TwinSet {
    let mut serials = payload.spared.iter().map(|(serial, _)| *serial);
    match serials.position(|serial| serial == pass.serial) {
        Some(position) => payload.spared.swap_remove(position).1,
        None => TwinSet::default(),
    }
}

/// Reads the payload and collects changes, which are carried out after the walk.
struct Walker<'w, 'p> {
    cursor: &'w mut Cursor<'p>,
    payload: &'w Annotated<'w>,
    /// The attributes that the rules leave as they are.
    spared: &'w mut TwinSet,
    /// The same for the `data` of a transaction's spans, each with the state of its span.
    spared_data: HashSet<(Twin, State)>,
    is_in_span_data: bool,
    changes: Vec<(Id, Change<'p>)>,
}

/// Where a value stands: in which container, and under which key or index.
#[derive(Clone, Copy)]
struct Place<'k> {
    parent: State,
    step: Step,
    /// This is left empty unless the key is sensitive.
    key: &'k str,
}

impl<'p> Walker<'_, 'p> {
    #[inline]
    fn keyed<'k>(&mut self, parent: State, key: &'k str) -> Place<'k> {
        Place {
            parent,
            step: self.cursor.key(key),
            key,
        }
    }

    #[inline(always)]
    fn member<'k>(&mut self, parent: State, member: NodeRef<'k>) -> Place<'k> {
        let step = self.cursor.member(member);
        Place {
            parent,
            step,
            key: if step.is_sensitive() {
                member.key()
            } else {
                ""
            },
        }
    }

    fn schema(&mut self, object: NodeRef<'_>, state: State, schema: &Schema) {
        let rest = schema.rest.unwrap_or(Pii::Never);
        let has_attributes = std::ptr::eq(schema, &tables::SPAN_DATA);
        let is_span = std::ptr::eq(schema, &tables::SPAN);
        self.is_in_span_data |= has_attributes;
        let fields = schema.fields();
        // No rule changes a boolean.
        for member in object.children().filter(|member| !member.is(Kind::Bool)) {
            let field = fields.of(member);
            let is_out_of_reach = field.map_or(rest == Pii::Never, |field| field.is_out_of_reach);
            // A `null` may stand for a value that was rejected, which rules can reach in its note.
            if is_out_of_reach && !member.is(Kind::Null) {
                continue;
            }
            let (class, shape) =
                field.map_or((rest, Shape::Free), |field| (field.class, field.shape));
            match shape {
                Shape::Free if has_attributes => self.bare_attribute(member, state, class),
                Shape::Schema(_) if is_span => self.part_of_span(member, state, class, shape),
                _ => {
                    let place = self.member(state, member);
                    self.value(member, place, class, shape);
                }
            }
        }
        self.is_in_span_data &= !has_attributes;
    }

    /// Many spans of a transaction have the same `data`.
    fn part_of_span(&mut self, member: NodeRef<'_>, span: State, class: Pii, shape: Shape) {
        let known = self.payload.twin_of(member).map(|twin| (twin, span));
        if known.is_some_and(|known| self.spared_data.contains(&known)) {
            return;
        }
        let changes_before = self.changes.len();
        let place = self.member(span, member);
        self.value(member, place, class, shape);
        if self.changes.len() == changes_before {
            self.spared_data.extend(known);
        }
    }

    /// An attribute in a span's `data` has the class of its name, if that is registered.
    fn bare_attribute(&mut self, attribute: NodeRef<'_>, parent: State, class: Pii) {
        let place = self.member(parent, attribute);
        let class = place.step.attribute_class.unwrap_or(class);
        if class != Pii::Always && has_names_inside(attribute) {
            self.structured_attribute(attribute, place, class);
        } else if class != Pii::Never || attribute.is(Kind::Null) {
            self.value(attribute, place, class, Shape::Free);
        }
    }

    fn value(&mut self, value: NodeRef<'_>, place: Place<'_>, class: Pii, shape: Shape) {
        let schema = match shape {
            Shape::Schema(schema) => Some(schema),
            Shape::Image => value.str("type").and_then(|kind| tables::image(&kind)),
            _ => None,
        };
        let types = match (value.kind(), shape) {
            (Kind::Bool, _) => return,
            (Kind::Null, _) => return self.rejected(value, place, class),
            (Kind::String, Shape::Message) => ValueType::String.bit() | ValueType::Message.bit(),
            (Kind::String, _) => ValueType::String.bit(),
            (Kind::Number, _) => ValueType::Number.bit(),
            (_, Shape::Schema(_) | Shape::Image | Shape::List(_)) => {
                schema.and_then(|r| r.value_type).map_or(0, ValueType::bit)
            }
            (Kind::Object, _) | (_, Shape::Pairs(_)) => ValueType::Object.bit(),
            (Kind::Array, _) => ValueType::Array.bit(),
        };
        let state = self.cursor.enter(place.parent, place.step, types);
        if self.apply_rules(value, place, state, class, shape) {
            return;
        }
        // Sentry gives a name its registered class at any depth of a span's data, and a selector
        // with `!` can reach a value in that class alone.
        let is_also_named = self.is_in_span_data
            && class == Pii::Always
            && place.step.attribute_class == Some(Pii::Named);
        if is_also_named && self.apply_rules(value, place, state, Pii::Named, shape) {
            return;
        }
        if value.is_leaf() {
            return;
        }
        match (schema, shape) {
            (Some(schema), _) => self.schema(value, state, schema),
            (_, Shape::List(element)) => {
                if let Some(values) = value.get("values") {
                    let place = self.keyed(state, "values");
                    self.value(values, place, class, Shape::Array(element));
                }
            }
            (_, Shape::Contexts) => value.children().for_each(|context| {
                let place = self.member(state, context);
                let schema = context_schema(context);
                let (class, shape) = match schema {
                    Some(known) if std::ptr::eq(known, &tables::MONITOR) => {
                        (Pii::Named, Shape::Schema(known))
                    }
                    Some(known) => (class, Shape::Schema(known)),
                    None => (Pii::Always, Shape::Free),
                };
                self.value(context, place, class, shape);
            }),
            (_, Shape::Attributes) => self.own_attributes(value, state, class),
            (_, Shape::LooseAttributes) => {
                for attribute in value.children() {
                    self.attribute(attribute, state, class);
                }
            }
            (_, Shape::Map(inner) | Shape::Array(inner)) => {
                self.children(value, state, class, *inner, None)
            }
            (_, Shape::Pairs(pairs)) => {
                self.children(value, state, class, Shape::Text, Some(pairs))
            }
            _ => self.children(value, state, class, Shape::Free, None),
        }
    }

    fn children(
        &mut self,
        container: NodeRef<'_>,
        state: State,
        class: Pii,
        shape: Shape,
        pairs: Option<Pairs>,
    ) {
        let is_object = container.is(Kind::Object);
        if is_object && pairs.is_none() {
            for member in container.children() {
                let place = self.member(state, member);
                self.value(member, place, class, shape);
            }
            return;
        }
        let has_names = !is_object
            && (pairs.is_some()
                || container
                    .children()
                    .all(|element| as_pair(element).is_some()));
        for (index, mut child) in container.children().enumerate() {
            let mut name = is_object.then(|| Cow::from(child.key()));
            if has_names && let Some((pair_name, value)) = as_pair(child) {
                name = Some(pair_name);
                child = value;
            }
            // Rules are written for names as Sentry stores them.
            name = name.map(|name| match pairs {
                Some(Pairs::Tags) if name.contains(' ') => name.replace(' ', "-").into(),
                Some(Pairs::Headers) if self.cursor.pass.minds_case || !name.is_ascii() => {
                    capitalized(&name).collect()
                }
                _ => name,
            });
            let place = match &name {
                Some(name) => self.keyed(state, name),
                None => Place {
                    parent: state,
                    step: self.cursor.index(index),
                    key: "",
                },
            };
            self.value(child, place, class, shape);
        }
    }

    /// The class of an attribute's name does not reach the values that have other names inside it.
    fn structured_attribute(&mut self, attribute: NodeRef<'_>, place: Place<'_>, class: Pii) {
        let value_type = if attribute.is(Kind::Object) {
            ValueType::Object
        } else {
            ValueType::Array
        };
        let state = self
            .cursor
            .enter(place.parent, place.step, value_type.bit());
        if !self.apply_rules(attribute, place, state, class, Shape::Free) {
            self.children(attribute, state, Pii::Always, Shape::Free, None);
        }
    }

    /// The attributes of every entry have the same path, so rules treat all twins among them alike.
    fn own_attributes(&mut self, attributes: NodeRef<'_>, state: State, class: Pii) {
        for attribute in attributes.children() {
            let twin = self.payload.twin_of(attribute);
            if self.spared.contains(twin) {
                continue;
            }
            let changes_before = self.changes.len();
            self.attribute(attribute, state, class);
            if self.changes.len() == changes_before {
                self.spared.insert(twin, ());
            }
        }
    }

    fn attribute(&mut self, wrapper: NodeRef<'_>, state: State, class: Pii) {
        let is_from_settings = self.cursor.pass.is_from_settings;
        let named = self.member(state, wrapper);
        let value_class = named.step.attribute_class.unwrap_or(Pii::Always);
        if !wrapper.is(Kind::Object) {
            return self.value(wrapper, named, class, Shape::Free);
        }
        // To the settings an attribute is no level: its value stands for it, and other members stand beside it.
        let state = if is_from_settings {
            state
        } else {
            self.cursor.enter(state, named.step, 0)
        };
        if !is_from_settings && self.apply_rules(wrapper, named, state, class, Shape::Free) {
            return;
        }
        for member in wrapper.children() {
            match member.key() {
                "type" => {}
                "value" if value_class == Pii::Never && !member.is(Kind::Null) => {}
                "value" if is_from_settings => self.attribute_value(member, named, value_class),
                key => {
                    let place = self.keyed(state, key);
                    self.value(
                        member,
                        place,
                        if key == "value" { value_class } else { class },
                        Shape::Free,
                    );
                }
            }
        }
    }

    /// Applies the settings to the value of the attribute at `place`.
    #[inline]
    fn attribute_value(&mut self, value: NodeRef<'_>, place: Place<'_>, class: Pii) {
        let class = if place.step.is_header && is_blanked(value) {
            Pii::Named
        } else {
            class
        };
        let changes_before = self.changes.len();
        self.value(value, place, class, Shape::Free);

        // No selector can name every parameter of a message, so each also stands under one name.
        if place.step.is_parameter && self.changes.len() == changes_before {
            let place = self.keyed(place.parent, MESSAGE_PARAMETER);
            self.value(value, place, Pii::Named, Shape::Free);
        }
    }

    /// A value that was rejected for its type lives on in its note, as free-form content of the field.
    #[inline]
    fn rejected(&mut self, null: NodeRef<'_>, place: Place<'_>, class: Pii) {
        let original = self
            .payload
            .notes
            .get(&null.id())
            .and_then(|note| note.original);
        let Some(original) = original.map(|id| self.payload.document.value(id)) else {
            return;
        };
        if original.is(Kind::String) {
            // Sentry offers such a string to selectors in the field's own class, and as if it stood one level below.
            let field = self.cursor.enter(place.parent, place.step, 0);
            let below = self
                .cursor
                .enter(field, place.step, ValueType::String.bit());
            if self.apply_rules(original, place, below, class, Shape::Free) {
                return;
            }
        }
        if !original.is(Kind::Null) {
            self.value(original, place, Pii::Always, Shape::Free);
        }
    }

    /// Notes what the rules make of `value` itself. Returns whether they change it.
    #[inline]
    fn apply_rules(
        &mut self,
        value: NodeRef<'_>,
        place: Place<'_>,
        state: State,
        class: Pii,
        shape: Shape,
    ) -> bool {
        let Some(actions) = self.cursor.actions(state, class) else {
            return false;
        };
        let pass = self.cursor.pass;
        let key = SensitiveKey::of(place.step, place.key);
        let earlier = || {
            self.payload
                .notes
                .get(&value.id())
                .map_or(&[][..], |note| &note.remarks)
        };
        let change = match (value.as_str(), shape) {
            (None, _) if key.is_none() && !actions.is_unconditional => return false,
            (None, _) => text::change_of_other(pass, actions, key),
            (Some(path), Shape::Path) => change_of_path(&path, |folder| {
                text::change_of_text(pass, actions, key, folder, true, earlier)
            }),
            (Some(text), _) => text::change_of_text(
                pass,
                actions,
                key,
                &text,
                matches!(text, Cow::Owned(_)),
                earlier,
            ),
        };
        let is_change = !matches!(change, Change::Keep);
        if is_change {
            if self.changes.is_empty() {
                self.changes.reserve(USUAL_CHANGES);
            }
            self.changes.push((value.id(), change));
        }
        is_change
    }
}

/// Returns whether a value is an object, or a list that holds objects or pairs.
fn has_names_inside(value: NodeRef<'_>) -> bool {
    value.is(Kind::Object) || value.elements().any(|element| !element.is_leaf())
}

/// A header that the SDK has blanked holds no credential.
fn is_blanked(value: NodeRef<'_>) -> bool {
    value.is(Kind::Array)
        && value
            .children()
            .all(|text| text.as_str().as_deref() == Some("[Filtered]"))
}

fn as_pair(element: NodeRef<'_>) -> Option<(Cow<'_, str>, NodeRef<'_>)> {
    let mut parts = element.of(Kind::Array)?.children();
    let name = parts.next()?;
    let value = parts.next()?;
    parts.next().is_none().then_some((name.as_str()?, value))
}

/// Rules see only the folder, so that the file's name is left for finding its symbols.
fn change_of_path<'r>(path: &str, judge: impl FnOnce(&str) -> Change<'r>) -> Change<'r> {
    let Some((folder, name)) = path.rfind(['/', '\\']).map(|at| path.split_at(at)) else {
        return Change::Keep;
    };
    match judge(folder) {
        Change::Keep => Change::Keep,
        Change::Null(rule) => {
            Change::Rewrite(name[1..].to_owned(), smallvec![Remark::removed(rule)])
        }
        Change::Rewrite(folder, remarks) => Change::Rewrite(folder + name, remarks),
    }
}
