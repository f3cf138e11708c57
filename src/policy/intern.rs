//! Lets projects with equal settings share one compiled form.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// A cache of compiled forms by their source text. A form lasts only while some project uses it.
pub(super) struct Interner<T>(Mutex<BTreeMap<Box<str>, Weak<T>>>);

impl<T> Interner<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn get<E>(
        &self,
        source: &str,
        compile: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        if let Some(form) = self.0.lock().get(source).and_then(Weak::upgrade) {
            return Ok(form);
        }
        let form = Arc::new(compile()?);
        let mut forms = self.0.lock();
        if forms.len() % 64 == 63 {
            forms.retain(|_, form| form.strong_count() > 0);
        }
        forms.insert(source.into(), Arc::downgrade(&form));
        Ok(form)
    }
}
