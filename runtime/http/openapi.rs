//! The API's spec, made from the routes and the types that their handlers read and write.

use super::route::{Access, Content, Route};
use super::routes;
use crate::transactions::Failure;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

const ABOUT: &str = "Routes SQL to shards, commits across them atomically, and runs sagas. Each route's `x-roles` lists the \
    roles whose tokens may use it.";

struct Generators {
    requests: SchemaGenerator,
    replies: SchemaGenerator,
}

fn settings() -> SchemaSettings {
    SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into())
}

fn media(content: Content, generator: &mut SchemaGenerator) -> Option<(String, Value)> {
    let (media_type, schema) = match content {
        Content::Json(describe) => ("application/json", describe(generator).into()),
        Content::Page(name, describe) => {
            let properties =
                json!({name: {"type": "array", "items": describe(generator)}, "next": {"type": ["string", "null"]}});
            ("application/json", json!({"type": "object", "properties": properties, "required": [name, "next"]}))
        }
        Content::Text(media_type) => (media_type, json!({"type": "string"})),
        Content::Bytes(media_type) => (media_type, json!({"type": "string", "format": "binary"})),
        Content::Nothing => return None,
    };
    Some((media_type.into(), json!({ "schema": schema })))
}

/// A query string has no null.
fn without_null(mut schema: Value) -> Value {
    for list in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(options)) = schema.get_mut(list) {
            options.retain(|option| !option.is_null() && option != "null" && option["type"] != "null");
        }
    }
    schema.as_object_mut().map(|schema| schema.shift_remove("default"));
    schema
}

fn parameters(route: &Route, generator: &mut SchemaGenerator) -> Vec<Value> {
    let in_path = route.facts.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = in_path.map(
        |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}}),
    );
    let header = |(name, meaning): &(&str, &str)| json!({"name": name, "in": "header", "description": meaning, "schema": {"type": "string", "minLength": 1, "maxLength": super::headers::MAX_KEY_BYTES}});
    let query = route.query.map(|describe| describe(generator).to_value()).unwrap_or_default();
    let in_query = query["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
        let is_required = query["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
        json!({"name": name, "in": "query", "required": is_required, "schema": without_null(schema.clone())})
    });
    in_path.chain(route.headers.iter().map(header)).chain(in_query).collect()
}

fn responses(route: &Route, generator: &mut SchemaGenerator) -> Map<String, Value> {
    let (mut all, failure) = (Map::new(), super::route::json::<Failure>());
    let is_listed = |status| route.replies.iter().any(|(listed, _)| *listed == status);
    let guarded = ["401", "403"].into_iter().filter(|_| route.facts.access != Access::Public);
    let refusals = guarded.chain(["4XX", "5XX"]).filter(|status| !is_listed(*status)).map(|status| (status, failure));
    for (status, content) in route.replies.iter().copied().chain(refusals) {
        let meaning = match status {
            "200" => "It has succeeded.",
            "202" => "It has not ended yet.",
            "401" => "The token is missing or wrong.",
            "403" => "The token may not do this.",
            "4XX" => "It was refused, or has rolled back.",
            "5XX" | "503" => "Something is unavailable, or the outcome is in doubt.",
            _ => "It has failed.",
        };
        let response = all.entry(status).or_insert_with(|| json!({ "description": meaning }));
        media(content, generator)
            .into_iter()
            .for_each(|(media_type, content)| response["content"][media_type] = content);
    }
    all
}

fn operation(route: &Route, Generators { requests, replies }: &mut Generators) -> Value {
    let facts = route.facts;
    let mut operation = json!({
        "operationId": facts.name,
        "summary": route.summary,
        "tags": [match facts.access { Access::App => "applications", _ => "operators" }],
        "parameters": parameters(route, requests),
        "responses": responses(route, replies),
    });
    match facts.access {
        Access::Public => operation["security"] = json!([]),
        access => operation["x-roles"] = json!(access.roles()),
    }
    if !route.bodies.is_empty() {
        let content = Map::from_iter(route.bodies.iter().filter_map(|body| media(*body, requests)));
        operation["requestBody"] = json!({"required": route.needs_body, "content": content});
    }
    operation
}

pub fn document() -> Value {
    let (requests, replies) =
        (settings().for_deserialize().into_generator(), settings().for_serialize().into_generator());
    let (mut generators, mut paths) = (Generators { requests, replies }, json!({}));
    for route in routes::all() {
        paths[route.facts.path][route.facts.method.to_lowercase()] = operation(&route, &mut generators);
    }
    let mut schemas = generators.requests.take_definitions(true);
    for (name, schema) in generators.replies.take_definitions(true) {
        assert!(
            schemas.insert(name.clone(), schema.clone()).is_none_or(|other| other == schema),
            "two schemas are called {name}"
        );
    }
    // A type's own comment is for those who read the code.
    schemas.values_mut().filter_map(Value::as_object_mut).for_each(|schema| drop(schema.shift_remove("description")));
    schemas.sort_keys();
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Shardwright", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT, "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"}},
        "security": [{"token": []}],
        "paths": paths,
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}, "schemas": schemas},
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn each_route_has_a_name_of_its_own_a_summary_and_a_reply() {
        let mut names = BTreeSet::new();
        for Route { facts, summary, replies, .. } in routes::all() {
            assert!(names.insert(facts.name) && !summary.is_empty() && replies[0].0 == "200", "{}", facts.name);
        }
    }

    #[test]
    fn every_reference_leads_to_a_schema() {
        let document = document();
        let text = document.to_string();
        let references = Vec::from_iter(text.split(r##""$ref":"#"##).skip(1).filter_map(|rest| rest.split('"').next()));
        assert!(references.len() > 100);
        references.iter().for_each(|pointer| assert!(document.pointer(pointer).is_some(), "{pointer}"));
    }
}
