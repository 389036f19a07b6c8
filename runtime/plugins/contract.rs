//! Holds a file against the WIT package, and says how the two differ.

use anyhow::{Context, bail};
use std::borrow::Cow;
use wasi_preview1_component_adapter_provider as adapter;
use wit_parser::decoding::{DecodedWasm, decode};
use wit_parser::{Function, Interface, Resolve, Type, TypeDefKind, WorldItem, WorldKey};

pub const WIT: &str = include_str!("../../wit/plugin.wit");
/// Every release in this line is compatible with every other.
const VERSIONS: &str = "0.1.";
const PACKAGE: &str = "shardwright:plugin/";
const EXPORTS: [&str; 3] = ["strategy", "operation", "handler"];
const IMPORTS: [&str; 5] = ["log", "sql", "http", "config", "events"];
const WASI_PACKAGES: [&str; 7] = ["cli", "clocks", "filesystem", "http", "io", "random", "sockets"];

/// A plain compiler gives a core module that carries its WIT, and that may import WASI 0.1.
pub fn as_component(bytes: &[u8]) -> anyhow::Result<Cow<'_, [u8]>> {
    let encode = || {
        let encoder = wit_component::ComponentEncoder::default().validate(true).module(bytes)?;
        let (name, adapter) =
            (adapter::WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, adapter::WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER);
        encoder.adapter(name, adapter)?.encode()
    };
    match bytes {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
            Ok(encode().context("it is a core module that cannot be made into a component")?.into())
        }
        [0, b'a', b's', b'm', ..] => Ok(bytes.into()),
        [] => bail!("it is empty"),
        _ => bail!("it is not a WebAssembly file"),
    }
}

/// Writes types as WIT does. Names are for people; the structure decides whether two types match.
#[derive(Clone, Copy)]
struct Spelling<'a> {
    wit: &'a Resolve,
    by_name: bool,
}

impl Spelling<'_> {
    fn list<T>(items: &[T], spell: impl Fn(&T) -> String) -> String {
        items.iter().map(spell).collect::<Vec<_>>().join(", ")
    }

    fn function(self, function: &Function) -> String {
        let name = |name: &str| if self.by_name { format!("{name}: ") } else { String::new() };
        let params = Self::list(&function.params, |param| name(&param.name) + &self.of(&param.ty));
        let result = function.result.map(|result| format!(" -> {}", self.of(&result)));
        format!("func({params}){}", result.unwrap_or_default())
    }

    fn of(self, of: &Type) -> String {
        let Type::Id(id) = of else { return format!("{of:?}").to_lowercase() };
        let definition = &self.wit.types[*id];
        definition.name.clone().filter(|_| self.by_name).unwrap_or_else(|| self.definition(&definition.kind))
    }

    fn definition(self, kind: &TypeDefKind) -> String {
        let or_blank = |side: &Option<Type>| side.map_or("_".into(), |side| self.of(&side));
        match kind {
            TypeDefKind::Type(Type::Id(id)) => self.definition(&self.wit.types[*id].kind),
            TypeDefKind::Type(other) => self.of(other),
            TypeDefKind::List(item) => format!("list<{}>", self.of(item)),
            TypeDefKind::Option(item) => format!("option<{}>", self.of(item)),
            TypeDefKind::Result(result) => format!("result<{}, {}>", or_blank(&result.ok), or_blank(&result.err)),
            TypeDefKind::Tuple(tuple) => format!("tuple<{}>", Self::list(&tuple.types, |item| self.of(item))),
            TypeDefKind::Enum(cases) => format!("enum {{ {} }}", Self::list(&cases.cases, |case| case.name.clone())),
            TypeDefKind::Record(record) => {
                let fields = Self::list(&record.fields, |field| format!("{}: {}", field.name, self.of(&field.ty)));
                format!("record {{ {fields} }}")
            }
            TypeDefKind::Variant(variant) => {
                let cases = Self::list(&variant.cases, |case| format!("{}({})", case.name, or_blank(&case.ty)));
                format!("variant {{ {cases} }}")
            }
            other => other.as_str().into(),
        }
    }
}

/// An interface, with the package that explains its types.
#[derive(Clone, Copy)]
struct Side<'a>(&'a Resolve, &'a Interface);

impl Side<'_> {
    fn function(self, name: &str, by_name: bool) -> Option<String> {
        Some(Spelling { wit: self.0, by_name }.function(self.1.functions.get(name)?))
    }

    fn named_type(self, name: &str) -> Option<String> {
        Some(Spelling { wit: self.0, by_name: true }.definition(&self.0.types[*self.1.types.get(name)?].kind))
    }
}

fn compare(interface: &str, function: &str, expected: Side, found: Side) -> anyhow::Result<()> {
    if expected.function(function, false) == found.function(function, false) {
        return Ok(());
    }
    let signatures = |by_name| (function, expected.function(function, by_name), found.function(function, by_name));
    let types = expected.1.types.keys().map(|name| (name.as_str(), expected.named_type(name), found.named_type(name)));
    let (name, expected, found) = std::iter::once(signatures(true))
        .chain(types.filter(|(.., found)| found.is_some()))
        .find(|(_, expected, found)| expected != found)
        .unwrap_or_else(|| signatures(false));
    let quoted = |text: Option<String>| text.map_or("no such function".into(), |text| format!("`{text}`"));
    bail!("`{name}` in {interface} does not match the WIT: expected {}, found {}", quoted(expected), quoted(found))
}

/// Which of our `interfaces` a full name is a release of.
fn release_of<'a>(interfaces: &[&str], name: &'a str) -> Option<&'a str> {
    let (interface, version) = name.strip_prefix(PACKAGE)?.split_once('@')?;
    (interfaces.contains(&interface) && version.starts_with(VERSIONS)).then_some(interface)
}

fn expecting(interfaces: &[&str]) -> String {
    Spelling::list(interfaces, |interface| format!("{PACKAGE}{interface}@{VERSIONS}x"))
}

fn is_provided_wasi(name: &str) -> bool {
    let package = name.strip_prefix("wasi:").and_then(|rest| rest.split('/').next());
    package.is_some_and(|package| WASI_PACKAGES.contains(&package)) && name.contains("@0.2.")
}

/// What cannot be read as WIT passes, and is left to wasmtime's own, terser checks.
pub fn check(component: &[u8]) -> anyhow::Result<()> {
    let (found, world) = match decode(component) {
        Ok(DecodedWasm::Component(found, world)) => (found, world),
        Ok(DecodedWasm::WitPackage(..)) => bail!("it is a WIT package, and has no code"),
        Err(_) => return Ok(()),
    };
    let mut ours = Resolve::default();
    let package = ours.push_str("plugin.wit", WIT)?;
    let expected = |name: &str| Side(&ours, &ours.interfaces[ours.packages[package].interfaces[name]]);
    let read = |(key, item): (&WorldKey, &WorldItem)| match item {
        WorldItem::Interface { id, .. } => Some((found.name_world_key(key), Some(&found.interfaces[*id]))),
        WorldItem::Function(_) => Some((found.name_world_key(key), None)),
        WorldItem::Type { .. } => None,
    };

    let exports: Vec<_> = found.worlds[world].exports.iter().filter_map(read).collect();
    if exports.iter().all(|(name, _)| release_of(&EXPORTS, name).is_none()) {
        let names = match Spelling::list(&exports, |(name, _)| name.clone()) {
            names if names.is_empty() => "no exports (a core module must embed its WIT, as wit-bindgen does)".into(),
            names => names,
        };
        bail!(
            "it does not export a plugin's interface: expected {}, found {names}",
            expecting(&EXPORTS).replace(", ", " or ")
        );
    }
    for (name, interface) in &exports {
        if let Some((ours, theirs)) = release_of(&EXPORTS, name).map(expected).zip(*interface) {
            ours.1.functions.keys().try_for_each(|function| compare(name, function, ours, Side(&found, theirs)))?;
        }
    }

    for (name, interface) in found.worlds[world].imports.iter().filter_map(read) {
        match (interface, release_of(&IMPORTS, &name).map(expected)) {
            (Some(interface), _) if interface.functions.is_empty() || is_provided_wasi(&name) => {}
            (Some(theirs), Some(ours)) => {
                theirs
                    .functions
                    .keys()
                    .try_for_each(|function| compare(&name, function, ours, Side(&found, theirs)))?;
            }
            _ => bail!(
                "it imports what the server lacks: expected {} or WASI 0.2 ({}), found {name}",
                expecting(&IMPORTS),
                WASI_PACKAGES.join(", ")
            ),
        }
    }
    Ok(())
}
