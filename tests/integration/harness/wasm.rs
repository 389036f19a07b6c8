//! Small strategies in WebAssembly text.

/// `modulo`, as it was built against version 0.1.0 of the WIT package.
pub const RELEASED: &[u8] = include_bytes!("../released/modulo-0.1.0.wasm");

pub fn prebuilt(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/plugins/prebuilt/{name}.wasm", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

pub fn digest(bytes: &[u8]) -> String {
    hex::encode(<sha2::Sha256 as sha2::Digest>::digest(bytes))
}

/// A module that has all the imports and exports of the strategy's world in `wit`, and only traps.
pub fn empty_world(wit: &str) -> Vec<u8> {
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve.push_str("plugin.wit", wit).unwrap();
    let world = resolve.select_world(&[package], Some("strategy-plugin")).unwrap();
    let mut module = wit_component::dummy_module(&resolve, world, wit_parser::ManglingAndAbi::Standard32);
    wit_component::embed_component_metadata(&mut module, &resolve, world, wit_component::StringEncoding::UTF8).unwrap();
    module
}

/// A core module that carries its WIT, as `cargo build` makes. It routes one key to `shard`, whose id
/// is one letter. If that key is the integer 13, it first runs the instructions `mischief`.
pub fn strategy(shard: char, mischief: &str) -> Vec<u8> {
    let export = "shardwright:plugin/strategy@0.1.0";
    let mut module = wat::parse_str(format!(
        r#"(module
            (memory (export "memory") 1)
            (global $free (mut i32) (i32.const 1024))
            ;; At 16: ok, a list at 32 of one item. At 32: some, a string at 48 of one byte.
            (data (i32.const 16) "\00\00\00\00\20\00\00\00\01\00\00\00")
            (data (i32.const 32) "\01\00\00\00\30\00\00\00\01\00\00\00")
            (data (i32.const 48) "{shard}")
            (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
                (global.get $free)
                (global.set $free (i32.add (global.get $free) (i32.const 256))))
            (func (export "{export}#configure") (param i32 i32 i32 i32) (result i32) (i32.const 0))
            (func (export "{export}#route") (param $keys i32) (param i32) (result i32)
                (if (i64.eq (i64.load offset=8 (i32.load (local.get $keys))) (i64.const 13)) (then {mischief}))
                (global.set $free (i32.const 1024))
                (i32.const 16))
            (func (export "{export}#narrow") (param i32 i32 i64 i32 i32 i32 i32 i64 i32 i32) (result i32) unreachable))"#
    ))
    .unwrap();
    let wit_component::DecodedWasm::Component(wit, world) = wit_component::decode(RELEASED).unwrap() else {
        panic!("the built-in strategy is no component")
    };
    wit_component::embed_component_metadata(&mut module, &wit, world, wit_component::StringEncoding::UTF8).unwrap();
    module
}
