//! The tables that operators read: findings, budgets, fates by project, and dead letters.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Admin;
use crate::queue::{INTERNAL, Reader, Record, Stream};

/// Looking at dead letters reads them, so it stops after this many bytes.
const DEAD_LETTER_BYTES: u64 = 8 << 20;

impl Admin {
    /// Lists what redaction has found, the commonest first.
    pub(super) fn findings(&self) -> Value {
        let findings = self.ledger.findings.lock().clone();
        let mut rows: Vec<_> = findings.iter().collect();
        rows.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let rows = rows.into_iter().map(|(finding, count)| json!({"detector": finding.detector, "item_type": finding.item_type, "path": finding.path, "count": count}));
        json!({"findings": rows.collect::<Value>()})
    }

    pub(super) fn budgets(&self) -> Vec<Value> {
        let rules = self.policies.local();
        let budgets = rules.files.iter().flat_map(|file| &file.budgets);
        budgets.map(|named| self.budgets.describe(named)).collect()
    }

    pub(super) fn projects(&self) -> Value {
        let rows = self.ledger.by_project().into_iter().map(|((project_id, settled), count)| {
            json!({"project_id": project_id, "category": settled.category.name(), "fate": settled.fate, "reason": settled.reason, "count": count})
        });
        json!({"rows": rows.collect::<Value>()})
    }

    /// Counts the oldest dead letters by their reason.
    pub(super) fn dead_letters(&self) -> Value {
        let Some(store) = self.queue.local() else {
            return json!({"reasons": [], "is_complete": false});
        };
        let mut reader = Reader::new(store.clone(), Stream::Dead, INTERNAL);
        let mut counts = BTreeMap::<String, u64>::new();
        let mut bytes = 0;
        while bytes < DEAD_LETTER_BYTES
            && let Ok(Some(frame)) = reader.next_frame()
        {
            bytes += frame.offsets.end - frame.offsets.start;
            let note = frame
                .payload
                .and_then(|payload| Record::decode(&payload).ok()?.note);
            *counts
                .entry(note.unwrap_or_else(|| "unreadable record".into()))
                .or_default() += 1;
        }
        let reasons = counts
            .into_iter()
            .map(|(reason, count)| json!({"reason": reason, "count": count}));
        json!({"reasons": reasons.collect::<Value>(), "is_complete": reader.is_at_end()})
    }
}
