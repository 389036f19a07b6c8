//! Compares two OpenAPI documents as a client of the older one would.

use serde_json::{Value, json};
use std::collections::BTreeSet;

/// One thing that a document says about a route, a parameter or a field.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    place: String,
    says: String,
}

struct Reader<'a> {
    document: &'a Value,
    facts: BTreeSet<Fact>,
    /// The schemas that are being read, since some contain themselves.
    open: Vec<&'a str>,
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// A single value counts as a list of one.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

impl<'a> Reader<'a> {
    fn add(&mut self, place: &str, says: impl ToString) {
        self.facts.insert(Fact { place: place.into(), says: says.to_string() });
    }

    fn resolve(&self, value: &'a Value) -> &'a Value {
        value["$ref"].as_str().map_or(value, |name| self.document.pointer(&name[1..]).unwrap())
    }

    fn schema(&mut self, place: &str, schema: &'a Value) {
        self.add(place, "exists");
        if let Some(name) = schema["$ref"].as_str().filter(|name| !self.open.contains(name)) {
            self.open.push(name);
            self.schema(place, self.resolve(schema));
            self.open.pop();
        }
        for keyword in ["type", "enum", "const", "required"] {
            let label = if keyword == "const" { "enum" } else { keyword };
            items(&schema[keyword]).iter().for_each(|value| self.add(place, format!("{label} {value}")));
        }
        for variant in ["oneOf", "anyOf", "allOf"].into_iter().flat_map(|keyword| items(&schema[keyword])) {
            self.schema(place, variant);
        }
        entries(&schema["properties"]).for_each(|(name, field)| self.schema(&format!("{place}.{name}"), field));
        for keyword in ["items", "additionalProperties"].into_iter().filter(|keyword| schema[keyword].is_object()) {
            self.schema(&format!("{place}[]"), &schema[keyword]);
        }
    }

    fn body(&mut self, place: &str, body: &'a Value) {
        self.add(place, "exists");
        for (media, content) in entries(&self.resolve(body)["content"]) {
            self.schema(&format!("{place} {media} "), &content["schema"]);
        }
    }

    fn operation(&mut self, route: &str, operation: &'a Value) {
        self.add(route, format!("id {}", operation["operationId"]));
        let request = format!("{route} request");
        self.body(&request, &operation["requestBody"]);
        for parameter in items(&operation["parameters"]) {
            let parameter = self.resolve(parameter);
            let name = format!("{} {}", parameter["in"], parameter["name"]);
            self.schema(&format!("{request} {name}"), &parameter["schema"]);
            if parameter["required"] == true {
                self.add(&request, format!("required {name}"));
            }
        }
        entries(&operation["responses"]).for_each(|(status, reply)| self.body(&format!("{route} {status}"), reply));
    }
}

fn facts(document: &Value) -> BTreeSet<Fact> {
    let mut reader = Reader { document, facts: BTreeSet::new(), open: Vec::new() };
    for (path, methods) in entries(&document["paths"]) {
        entries(methods).for_each(|(method, operation)| reader.operation(&format!("{method} {path}"), operation));
    }
    reader.facts
}

/// Lists what the new document no longer offers, and what it newly demands of a request.
pub fn breaks(old: &Value, new: &Value) -> Vec<String> {
    let (old, new) = (facts(old), facts(new));
    let is_demand = |fact: &&Fact| fact.place.contains(" request") && fact.says.starts_with("required");
    let was_there = |fact: &&Fact| old.contains(&Fact { place: fact.place.clone(), says: "exists".into() });
    let lost = old.difference(&new).filter(|fact| !is_demand(fact)).map(|fact| ("lost", fact));
    let demanded = new.difference(&old).filter(is_demand).filter(was_there).map(|fact| ("new", fact));
    lost.chain(demanded).map(|(change, Fact { place, says })| format!("{change}: {place} {says}")).collect()
}

#[test]
fn each_kind_of_break_is_found_and_an_addition_is_none() {
    let text = std::fs::read_to_string(super::released("interface-")[0].join("openapi.json")).unwrap();
    let old: Value = serde_json::from_str(&text).unwrap();
    let changed = |pointer: &str, value: Value| {
        let (mut new, (parent, name)) = (old.clone(), pointer.rsplit_once('/').unwrap());
        new.pointer_mut(parent).unwrap_or_else(|| panic!("{parent}"))[name] = value;
        breaks(&old, &new)
    };
    for (pointer, value, expected) in [
        ("/paths/~1v1~1query/post", json!({}), "lost: post /v1/query id"),
        ("/components/schemas/OneShotRequest/required", json!(["operations", "name"]), "new: post /v1/transactions"),
        ("/components/schemas/Error/required", json!(["code"]), "required \"message\""),
        ("/components/schemas/Error/properties/message", json!({"type": "integer"}), ".message type \"string\""),
        ("/components/schemas/Code", json!({"type": "string"}), "enum \"in_doubt\""),
    ] {
        assert!(changed(pointer, value).iter().any(|found| found.contains(expected)), "{pointer}");
    }
    assert_eq!(changed("/components/schemas/Error/properties/hint", json!({"type": "string"})), [""; 0]);
}
