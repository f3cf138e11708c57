//! GraphQL requests: variables are the user's input, and the response echoes them.

use std::collections::HashSet;

use super::rule::FILTERED;
use crate::json::{Document, Id, Kind, NodeRef};

pub(super) fn filter(document: &mut Document<'_>, event: Id) {
    let event = document.value(event);
    let Some(request) = event.get("request") else {
        return;
    };
    let is_graphql = request
        .str("api_target")
        .is_some_and(|target| target.eq_ignore_ascii_case("graphql"));
    let Some(body) = request
        .get("data")
        .filter(|body| is_graphql && body.is(Kind::Object))
    else {
        return;
    };

    let variables = body
        .get("variables")
        .and_then(|variables| variables.of(Kind::Object));
    let variables: Vec<_> = variables.into_iter().flat_map(NodeRef::children).collect();
    let mut filtered: Vec<_> = variables.iter().map(|variable| variable.id()).collect();
    match event.at(&["contexts", "response", "data", "data"]) {
        Some(result) if variables.is_empty() => {
            let result = result.id();
            // Emptying it first makes this count as a change by a rule, and not as a discard.
            document.replace(result, crate::json::NewValue::Null);
            document.remove(result);
        }
        Some(result) => find_echoes(
            result,
            &variables.iter().map(|variable| variable.key()).collect(),
            &mut filtered,
        ),
        None => {}
    }
    for id in filtered {
        document.replace(id, FILTERED);
    }
}

fn find_echoes(object: NodeRef<'_>, names: &HashSet<&str>, found: &mut Vec<Id>) {
    for member in object
        .of(Kind::Object)
        .into_iter()
        .flat_map(NodeRef::children)
    {
        if member.is(Kind::Object) {
            find_echoes(member, names, found);
        } else if names.contains(member.key()) {
            found.push(member.id());
        }
    }
}
