use serde_json::json;

use super::*;

#[test]
fn a_mistake_is_an_error_at_its_key_with_a_suggestion() {
    let filter = |condition| {
        let filters = json!([{"id": "a", "condition": condition}]);
        json!({"filterSettings": {"generic": {"filters": filters}}})
    };
    let eq = |name| json!({"op": "eq", "name": name, "value": 1});
    let scrubbing =
        |selector: &str, rule| json!({"piiConfig": {"applications": {selector: [rule]}}});
    let at = "filterSettings.generic.filters.0.condition";
    for (source, key, problem) in [
        (
            json!({"piConfig": {}}),
            "piConfig",
            "unknown key; did you mean `piiConfig`?",
        ),
        (
            json!({"datascrubbingSettings": {"scrub_data": true}}),
            "datascrubbingSettings.scrub_data",
            "did you mean `scrubData`?",
        ),
        (
            json!({"datascrubbingSettings": {"scrubDefaults": true}}),
            "datascrubbingSettings",
            "without `scrubData: true`",
        ),
        (
            json!({"datascrubbingSettings": {"scrubData": true}}),
            "datascrubbingSettings",
            "without `scrubDefaults: true`",
        ),
        (
            json!({"throttle": {"id": "a"}}),
            "throttle",
            "expected array, not object",
        ),
        (
            filter(json!({"op": "glbo"})),
            &format!("{at}.op"),
            "did you mean `glob`?",
        ),
        (
            filter(eq("event.relaese")),
            &format!("{at}.name"),
            "did you mean `release`?",
        ),
        (
            filter(eq("release")),
            &format!("{at}.name"),
            "as in `event.release`",
        ),
        (
            filter(json!({"op": "any", "name": "event.exception.values", "inner": eq("valeu")})),
            &format!("{at}.inner.name"),
            "`value`?",
        ),
        (
            filter(json!({"op": "glob", "name": "log.body", "value": ["["]})),
            at,
            "never closed",
        ),
        (
            scrubbing("$string", "@emial"),
            "piiConfig.applications.$string",
            "did you mean `@email`?",
        ),
        (
            scrubbing("$user.emial", "@anything"),
            "piiConfig.applications.$user.emial",
            "did you mean `email`?",
        ),
        (
            scrubbing("$strng", "@email"),
            "piiConfig.applications.$strng",
            "there is no type",
        ),
        (
            json!({"throttle": [{"id": "a", "by": ["relase"], "limit": 1, "window": 1}]}),
            "throttle.0.by.0",
            "`release`?",
        ),
        (
            json!({"throttle": [{"id": "a", "by": [], "limit": -1, "window": 1}]}),
            "throttle.0.limit",
            "expected u64",
        ),
    ] {
        let error = RuleFile::compile(std::path::Path::new(""), "a.yml", &source).unwrap_err();
        assert_eq!(error.key.join("."), key, "{source}");
        assert!(error.problem.contains(problem), "{source}: {error}");
    }
    for fine in [
        json!(null),
        filter(eq("event.my_own.field")),
        scrubbing("extra.** && !'requets'.x", "@email"),
    ] {
        RuleFile::compile(std::path::Path::new(""), "a.yml", &fine).unwrap();
    }
}

#[test]
fn a_file_applies_to_the_projects_that_it_names() {
    let key = |letter: &str| letter.repeat(32).parse::<ProjectKey>().unwrap();
    let file = |name, projects: serde_json::Value| {
        RuleFile::compile(
            std::path::Path::new(""),
            name,
            &json!({"projects": projects, "filterSettings": {"localhost": {}}}),
        )
        .unwrap()
    };
    let rules = LocalRules::new(vec![
        file("id", json!([7])),
        file("all", json!(null)),
        file("key", json!([key("b")])),
    ]);
    for (key, id, want) in [
        (key("a"), Some(1), "all"),
        (key("b"), Some(7), "id all key"),
        (key("a"), None, "id all"),
    ] {
        let names: Vec<_> = rules
            .for_project(key, id)
            .builtin_filters
            .iter()
            .map(|named| named.name.replace("#localhost", ""))
            .collect();
        assert_eq!(names.join(" "), want);
    }
}
