use proptest::prelude::*;
use serde_json::{Value as Tree, json};

use super::parse::MAX_DEPTH;
use super::*;

fn trees() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![
        Just(Tree::Null),
        any::<bool>().prop_map(Tree::from),
        any::<i64>().prop_map(Tree::from),
        any::<f64>().prop_map(Tree::from),
        "(?s).{0,24}".prop_map(Tree::from),
    ];
    leaf.prop_recursive(4, 48, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Tree::from),
            prop::collection::vec(("[a-c\"\né]{0,2}", inner), 0..6).prop_map(Tree::from_iter),
        ]
    })
}

/// Builds the tree that a reader sees, without using the writer.
fn as_read(value: NodeRef<'_>) -> Tree {
    match value.kind() {
        Kind::Null => Tree::Null,
        Kind::Bool => value.as_bool().into(),
        Kind::Number => serde_json::from_str(&value.to_json()).unwrap(),
        Kind::String => value.as_str().into(),
        Kind::Array => value.children().map(as_read).collect(),
        Kind::Object => value
            .children()
            .map(|member| (member.key(), as_read(member)))
            .collect(),
    }
}

fn written(document: &Document<'_>) -> Tree {
    serde_json::from_str(&document.to_json()).unwrap()
}

fn rewritten(text: &str) -> String {
    Document::parse(text.as_bytes()).unwrap().to_json()
}

fn all_ids(value: NodeRef<'_>, ids: &mut Vec<Id>) {
    ids.push(value.id());
    for child in value.children() {
        all_ids(child, ids);
    }
}

proptest! {
    #[test]
    fn reads_what_serde_json_reads(tree in trees(), pretty: bool) {
        let text = if pretty { format!("{tree:#}") } else { tree.to_string() };
        let document = Document::parse(text.as_bytes()).unwrap();
        prop_assert_eq!(as_read(document.root()), tree);
        prop_assert_eq!(document.to_json(), text);
    }

    #[test]
    fn rejects_what_serde_json_rejects(
        tree in trees(),
        changes in prop::collection::vec((any::<usize>(), any::<usize>()), 1..4),
    ) {
        let mut text = tree.to_string().into_bytes();
        for (at, choice) in changes {
            let at = at % text.len();
            let byte = b"{}[]\",:\\0-e.u \x01\xff"[choice % 16];
            if choice & 16 == 0 {
                text[at] = byte;
            } else {
                text.insert(at, byte);
            }
        }
        match (Document::parse(&text), serde_json::from_slice::<Tree>(&text)) {
            (Ok(ours), Ok(theirs)) => prop_assert_eq!(written(&ours), theirs),
            (Ok(ours), Err(error)) => {
                let error = error.to_string();
                let repaired = ["out of range", "surrogate", "hex escape"];
                prop_assert!(repaired.iter().any(|fault| error.contains(fault)), "{error}");
                prop_assert_eq!(written(&ours), as_read(ours.root()));
            }
            (Err(error), theirs) => prop_assert!(theirs.is_err(), "{error}"),
        }
    }

    #[test]
    fn the_output_is_what_a_reader_sees_after_any_edits(
        tree in trees(),
        edits in prop::collection::vec((any::<usize>(), 0..8, trees()), 0..8),
    ) {
        let text = format!("{:#}", json!({"top": tree, "end": 1}));
        let mut document = Document::parse(text.as_bytes()).unwrap();
        for (step, (pick, edit, new)) in edits.into_iter().enumerate() {
            let mut ids = Vec::new();
            for child in document.root().children() {
                all_ids(child, &mut ids);
            }
            let Some(&id) = ids.get(pick % ids.len().max(1)) else { break };
            let key = if pick % 3 == 0 { format!("k\"{step}") } else { format!("k{step}") };
            match edit {
                0 => document.remove(id),
                1 => document.replace(id, &key),
                2 => {
                    document.replace_with_json(id, &new.to_string()).unwrap();
                    prop_assert_eq!(as_read(document.value(id)), new);
                }
                3 => {
                    let empty = if pick % 2 == 0 { NewValue::Array } else { NewValue::Object };
                    document.wrap(id, empty, &key);
                }
                4 => document.move_to(id, Id::ROOT, &key),
                5 => _ = document.append(Id::ROOT, &key, &key),
                6 => {
                    let template = document.add_template(&key, r#"{"v":NaN}"#).unwrap();
                    document.append_copy(Id::ROOT, template);
                }
                _ => document.rename(id, &key),
            }
            prop_assert_eq!(written(&document), as_read(document.root()));
        }
    }
}

#[test]
fn untouched_values_keep_their_bytes() {
    let mut document =
        Document::parse(br#"{"a": [1.50, "\u00e9"], "b": 2E1, "c": 3, "d": { }}"#).unwrap();
    document.set(Id::ROOT, "c", "x");
    assert_eq!(
        document.to_json(),
        r#"{"a": [1.50, "\u00e9"], "b": 2E1,"c":"x","d": { }}"#
    );
}

#[test]
fn a_sealed_member_is_written_with_its_own_text() {
    let mut document = Document::parse(br#"{"a":1}"#).unwrap();
    document.set_sealed(Id::ROOT, "b", r#"{"c":2}"#);
    assert_eq!(document.to_json(), r#"{"a":1,"b":{"c":2}}"#);
}

#[test]
fn elements_can_be_read_backwards() {
    for (text, want) in [
        ("[1,2,3]", &[3, 2, 1][..]),
        ("[1]", &[1]),
        ("[]", &[]),
        (r#"{"a":1}"#, &[]),
    ] {
        let document = Document::parse(text.as_bytes()).unwrap();
        let elements = document.root().elements_backwards();
        assert_eq!(Vec::from_iter(elements.flat_map(NodeRef::as_u64)), want);
    }
}

#[test]
fn shadowed_members_are_not_written() {
    assert_eq!(
        rewritten(r#"{"a":"old","b":1,"\u0061":"older","a":"new"}"#),
        r#"{"b":1,"a":"new"}"#
    );
    let many: String = (0..500).map(|n| format!(r#""head{n}tail":0,"#)).collect();
    assert_eq!(
        rewritten(&format!(r#"{{"x":"old",{many}"x":1}}"#)),
        format!(r#"{{{many}"x":1}}"#)
    );
}

#[test]
fn faults_of_real_sdks_are_repaired() {
    for (sent, want) in [
        ("[NaN,-Infinity,1e999,1]", "[null,null,null,1]"),
        (r#"["a\ud83d"]"#, "[\"a\u{fffd}\"]"),
        (
            r#"{"a":1,"\udc00":"\ud83d\ude00"}"#,
            "{\"a\":1,\"\u{fffd}\":\"\\ud83d\\ude00\"}",
        ),
    ] {
        assert_eq!(rewritten(sent), want);
    }
}

#[test]
fn nesting_is_limited() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(Document::parse(nested(MAX_DEPTH).as_bytes()).is_ok());
    let error = Document::parse(nested(MAX_DEPTH + 1).as_bytes()).unwrap_err();
    assert_eq!(error.problem, Problem::TooDeep);
}

#[test]
fn a_prefix_may_span_lines_and_be_followed_by_anything() {
    let (document, end) = Document::parse_prefix(b"\n{\n\"\\u0061\":\n1}\n\xff").unwrap();
    assert_eq!(document.root().get("a").and_then(NodeRef::as_u64), Some(1));
    assert_eq!(end, 15);
}
