//! Gives a backend that may not be Sentry a payload as it was sent, but for what rules changed.
//!
//! Rules are written for the form in which Sentry stores a payload, so they always run on a
//! normalised copy. Both copies come from one parse, and a value has the same handle in each. What
//! scrubbing wrote into the one is therefore written to the same place in the other.
//!
//! Normalising also discards values, which no rule then sees. Such a value stays only if nothing
//! speaks against it.

use foldhash::HashSet;

use crate::json::{Id, Kind, NodeRef, Watermark};
use crate::policy::Policy;
use crate::protocol::{Annotated, Meta};

pub(super) struct AsSent<'p> {
    pub payload: Annotated<'p>,
    parsed: Watermark,
    normalized: Watermark,
}

impl<'p> AsSent<'p> {
    /// Copies a payload whose notes have been loaded, and which has not been normalised yet.
    pub fn of(payload: &Annotated<'p>) -> Self {
        let parsed = payload.document.watermark();
        Self {
            payload: payload.clone(),
            parsed,
            normalized: parsed,
        }
    }

    /// Notes that whatever is written into the other copy from now on is scrubbing.
    pub fn begin_scrubbing(&mut self, normalized: &Annotated<'_>) {
        self.normalized = normalized.document.watermark();
    }

    /// Takes over what scrubbing has changed in `scrubbed`.
    pub fn finish(mut self, scrubbed: &Annotated<'_>, policy: &Policy) -> Annotated<'p> {
        if policy.scrubbers().next().is_none() {
            return self.payload;
        }
        let mut comparison = Comparison {
            scrubbed,
            policy,
            parsed: self.parsed,
            touched: HashSet::default(),
            edits: Vec::new(),
        };
        comparison.add_scrubbed(self.normalized);
        comparison.add_unseen(self.payload.document.root(), Section::Root);

        for note in self.payload.notes.values_mut() {
            note.original
                .take_if(|original| comparison.touched.contains(original));
        }
        for (id, edit) in comparison.edits {
            self.apply(id, edit, scrubbed);
        }
        self.payload
    }

    fn apply(&mut self, id: Id, edit: Edit, scrubbed: &Annotated<'_>) {
        let Edit::CopyFrom(source) = edit else {
            return self.payload.document.remove(id);
        };
        let json = scrubbed.document.value(source).to_json();
        if self.payload.document.replace_with_json(id, &json).is_err() {
            return self.payload.document.remove(id);
        }
        if let Some(note) = scrubbed.notes.get(&source) {
            *self.payload.note(id) = Meta {
                original: None,
                ..note.clone()
            };
        }
    }
}

#[derive(Clone, Copy)]
enum Edit {
    /// The value becomes that of this handle in the scrubbed copy.
    CopyFrom(Id),
    Remove,
}

/// The member of the root that a value lies in.
#[derive(Clone, Copy, PartialEq)]
enum Section {
    Root,
    Clean,
    /// Something in it was scrubbed, of which a discarded value may be a copy.
    Scrubbed,
}

struct Comparison<'c> {
    scrubbed: &'c Annotated<'c>,
    policy: &'c Policy,
    parsed: Watermark,
    /// The values that scrubbing has changed, and the containers around them.
    touched: HashSet<Id>,
    edits: Vec<(Id, Edit)>,
}

impl Comparison<'_> {
    /// Copies each scrubbed value. One that normalising made is copied with the nearest container
    /// that was sent.
    fn add_scrubbed(&mut self, since: Watermark) {
        let mut copied = HashSet::default();
        for id in self.scrubbed.document.written_since(since) {
            let chain = || {
                self.scrubbed
                    .document
                    .value(id)
                    .ancestors()
                    .map(NodeRef::id)
            };
            self.touched.extend(chain());
            if let Some(sent) = chain().find(|&id| self.parsed.covers(id))
                && copied.insert(sent)
            {
                self.edits.push((sent, Edit::CopyFrom(sent)));
            }
        }
    }

    /// Looks below `container` for values that the rules have not seen as they were sent.
    fn add_unseen(&mut self, container: NodeRef<'_>, section: Section) {
        for sent in container.children() {
            if !self.parsed.covers(sent.id()) {
                continue;
            }
            let section = match section {
                Section::Root if self.touched.contains(&sent.id()) => Section::Scrubbed,
                Section::Root => Section::Clean,
                inner => inner,
            };
            let normal = self.scrubbed.document.value(sent.id());
            if normal.is_attached() && normal.is_as_parsed() {
                continue;
            }
            let is_kept = |child: NodeRef<'_>| {
                self.parsed.covers(child.id())
                    && self.scrubbed.document.value(child.id()).is_attached()
            };
            if sent.children().any(is_kept) {
                self.add_unseen(sent, section);
            } else if let Some(edit) = self.edit_for(sent, normal, section) {
                self.edits.push(edit);
            }
        }
    }

    fn edit_for(
        &self,
        sent: NodeRef<'_>,
        normal: NodeRef<'_>,
        section: Section,
    ) -> Option<(Id, Edit)> {
        let id = sent.id();
        if self.touched.contains(&id) && normal.is_attached() {
            return Some((id, Edit::CopyFrom(id)));
        }
        // A value that was rejected for its type has been scrubbed inside its note.
        if let Some(original) = self.scrubbed.notes.get(&id).and_then(|note| note.original) {
            return self
                .touched
                .contains(&original)
                .then_some((id, Edit::CopyFrom(original)));
        }

        let looks_personal = || {
            let text = sent.to_json();
            self.policy
                .scrubbers()
                .any(|scrubber| scrubber.suspects(sent.key()) || scrubber.suspects(&text))
        };
        let may_be_named = self
            .policy
            .scrubbers()
            .any(|scrubber| scrubber.has_custom_rules());
        let must_go = || section == Section::Scrubbed || may_be_named || looks_personal();
        if !normal.is_attached() || (normal.is(Kind::Null) && !sent.is(Kind::Null)) {
            return must_go().then_some((id, Edit::Remove));
        }

        // A URL loses its query to a field of its own, so the two are copied together.
        if sent.key() == "url" && sent.as_str().is_some_and(|url| url.contains(['?', '#'])) {
            let request = sent.parent()?.id();
            return must_go().then_some((request, Edit::CopyFrom(request)));
        }
        (sent.is(Kind::String) && looks_personal()).then_some((id, Edit::CopyFrom(id)))
    }
}
