//! What the request tells about every entry of a container, and a later hop could not tell as well.

use crate::json::{self, Document, Id, NewValue, NodeRef, Template};
use crate::pipeline::entry::set_attribute;
use crate::pipeline::landmarks::{Landmark, Landmarks};
use crate::pipeline::{Backend, Processing};
use crate::protocol::user_agent::Browser;
use crate::rules::builtin::names_a_crawler;

/// What a container lets a relay add to its entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Inference {
    /// The container is of version 1, which has no settings.
    Legacy,
    Auto,
    Never,
}

impl Inference {
    /// Reads one of `ingest_settings`. Returns `None` if the container's version is no number.
    fn of(container: NodeRef<'_>, setting: &str) -> Option<Self> {
        let version = match container.get("version") {
            Some(version) => version.as_u64()?,
            None => 1,
        };
        let stated = container
            .get("ingest_settings")
            .and_then(|settings| settings.str(setting));
        Some(match stated.as_deref() {
            Some("auto") => Self::Auto,
            Some("never") => Self::Never,
            _ if version >= 2 => Self::Never,
            _ => Self::Legacy,
        })
    }
}

pub(super) struct SenderFacts {
    /// The user agent is a browser's or a crawler's, so a filter may name it.
    pub has_known_agent: bool,
    backend: Backend,
    infer_ip: Inference,
    infer_user_agent: Inference,
    usable_address: Option<String>,
    browser: Option<Browser>,
    received_nanos: String,
    templates: Templates,
}

/// An entry that gains attributes.
pub(super) struct Target<'t, 'd> {
    pub document: &'t mut Document<'d>,
    pub entry: Id,
    pub landmarks: &'t mut Landmarks,
}

impl Target<'_, '_> {
    fn value(&self, landmark: Landmark) -> Option<NodeRef<'_>> {
        self.landmarks.value(self.document, landmark)
    }

    fn has(&self, landmark: Landmark) -> bool {
        self.landmarks.get(self.document, landmark).is_some()
    }
}

impl SenderFacts {
    /// Returns `None` if the container's version cannot be read.
    pub fn of(processing: &Processing<'_>, container: NodeRef<'_>) -> Option<Self> {
        let sender = processing.context.sender;
        let browser = sender.user_agent.as_deref().and_then(Browser::detect);
        let since_1970 = sender
            .received_at
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap_or_default();
        Some(Self {
            has_known_agent: browser.is_some()
                || sender.user_agent.as_deref().is_some_and(names_a_crawler),
            backend: processing.backend,
            infer_ip: Inference::of(container, "infer_ip")?,
            infer_user_agent: Inference::of(container, "infer_user_agent")?,
            usable_address: processing.usable_address(),
            browser,
            received_nanos: since_1970.as_nanos().to_string(),
            templates: Templates::default(),
        })
    }

    pub fn add_to(&mut self, mut target: Target<'_, '_>) {
        self.add_address(&mut target);
        if self.backend == Backend::Other {
            return;
        }
        if self.infer_user_agent != Inference::Never {
            self.add_browser(&mut target);
        }
        if !target.has(Landmark::ObservedTime) {
            self.templates
                .set(&mut target, Landmark::ObservedTime, &self.received_nanos);
        }
    }

    fn add_address(&mut self, target: &mut Target<'_, '_>) {
        if let Some(value) = target.value(Landmark::ClientAddress) {
            if value.as_str().as_deref() == Some("{{auto}}") {
                let value = value.id();
                target.document.replace(value, self.usable_address.as_ref());
            }
        } else if self.infer_ip == Inference::Auto
            && !target.has(Landmark::ClientAddress)
            && let Some(address) = &self.usable_address
        {
            self.templates.set(target, Landmark::ClientAddress, address);
        }
    }

    fn add_browser(&mut self, target: &mut Target<'_, '_>) {
        if target.value(Landmark::BrowserName).is_some()
            || target.value(Landmark::BrowserVersion).is_some()
        {
            return;
        }
        let browser = match target.value(Landmark::UserAgent).and_then(NodeRef::as_str) {
            Some(agent) => Browser::detect(&agent),
            None => self.browser.clone(),
        };
        if let Some(Browser { family, version }) = browser {
            self.templates.set(target, Landmark::BrowserName, family);
            self.templates
                .set(target, Landmark::BrowserVersion, &version);
        }
    }
}

/// For each attribute that has been added, its last text and the template that has it.
#[derive(Default)]
struct Templates(Vec<(Landmark, String, Template)>);

impl Templates {
    /// Gives an entry an attribute of the type `string`.
    fn set(&mut self, target: &mut Target<'_, '_>, landmark: Landmark, text: &str) {
        let document = &mut *target.document;
        if let Some(old) = target.landmarks.member(landmark) {
            document.remove(old);
        }
        let attributes = *target.landmarks.attributes.get_or_insert_with(|| {
            document.container(target.entry, "attributes", NewValue::Object)
        });
        let added = match self.find_or_add(document, landmark, text) {
            Some(template) => document.append_copy(attributes, template),
            // A template is parsed, for which a full tape has no room.
            None => set_attribute(document, attributes, landmark.name(), "string", text),
        };
        target.landmarks.add(document.value(added));
    }

    fn find_or_add(
        &mut self,
        document: &mut Document<'_>,
        landmark: Landmark,
        text: &str,
    ) -> Option<Template> {
        for (known, known_text, template) in &self.0 {
            if *known == landmark && known_text == text {
                return Some(*template);
            }
        }
        let mut attribute = String::from(r#"{"type":"string","value":"#);
        json::quote(text, &mut attribute);
        attribute.push('}');
        let template = document.add_template(landmark.name(), &attribute)?;
        self.0.retain(|(known, ..)| *known != landmark);
        self.0.push((landmark, text.to_owned(), template));
        Some(template)
    }
}
