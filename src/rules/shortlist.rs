//! Finds the few of many conditions that can hold for an item, without trying each.
//!
//! Most conditions need some field to contain some text. All texts for one field are searched in a
//! single pass, so the cost follows the number of distinct fields, not that of rules.

use std::collections::BTreeMap;

use aho_corasick::AhoCorasick;

use super::{Condition, FieldValue, Fields};
use crate::pattern::lowercase;

#[derive(Debug, Default)]
pub(crate) struct Shortlist {
    /// Conditions that give no clue.
    always: Vec<usize>,
    searches: Vec<Search>,
}

#[derive(Debug)]
struct Search {
    list: Option<String>,
    path: String,
    texts: AhoCorasick,
    /// The conditions behind each text.
    owners: Vec<Vec<usize>>,
}

impl Shortlist {
    /// A missing condition stands for one that always holds.
    pub fn new<'a>(conditions: impl Iterator<Item = Option<&'a Condition>>) -> Self {
        let mut shortlist = Self::default();
        let mut fields = BTreeMap::<_, BTreeMap<String, Vec<usize>>>::new();
        for (index, condition) in conditions.enumerate() {
            let Some(clues) = condition.and_then(Condition::clues) else {
                shortlist.always.push(index);
                continue;
            };
            for clue in clues {
                fields
                    .entry((clue.list, clue.path))
                    .or_default()
                    .entry(clue.text)
                    .or_default()
                    .push(index);
            }
        }
        for ((list, path), texts) in fields {
            match AhoCorasick::new(texts.keys()) {
                Ok(automaton) => shortlist.searches.push(Search {
                    list: list.map(String::from),
                    path: path.to_owned(),
                    texts: automaton,
                    owners: texts.into_values().collect(),
                }),
                Err(_) => shortlist.always.extend(texts.into_values().flatten()),
            }
        }
        shortlist
    }

    /// The positions, ascending, of all conditions that may hold.
    pub fn candidates(&self, item: &dyn Fields) -> Vec<usize> {
        let mut found = self.always.clone();
        for search in &self.searches {
            let mut seen = Vec::new();
            let mut scan = |item: &dyn Fields| {
                let text = match item.get(&search.path) {
                    Some(FieldValue::Str(text)) => text,
                    Some(FieldValue::Id(digits)) => digits.into(),
                    _ => return false,
                };
                for hit in search.texts.find_overlapping_iter(&*lowercase(&text)) {
                    if let Err(place) = seen.binary_search(&hit.pattern()) {
                        seen.insert(place, hit.pattern());
                        found.extend(&search.owners[hit.pattern()]);
                    }
                }
                false
            };
            match &search.list {
                Some(list) => _ = item.any_element(list, &mut scan),
                None => _ = scan(item),
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keeps_every_condition_that_may_hold() {
        let glob = |name, pattern| json!({"op": "glob", "name": name, "value": [pattern]});
        let conditions: Vec<Condition> = serde_json::from_value(json!([
            glob("release", "SHOP@1.*"),
            glob("release", "shop@2.*"),
            {"op": "not", "inner": glob("release", "x")},
            {"op": "or", "inner": [glob("release", "y"), {"op": "any", "name": "errors", "inner": glob("text", "*late*")}]},
            {"op": "and", "inner": [glob("release", "*"), {"op": "eq", "name": "level", "value": "fatal"}]},
        ]))
        .unwrap();
        let item = json!({"release": "Shop@1.2", "level": "error", "errors": [{"text": "a"}, {"text": "too LATE"}]});
        assert_eq!(
            Shortlist::new(conditions.iter().map(Some)).candidates(&item),
            [0, 2, 3]
        );
    }
}
