//! The host's side of each world in `wit/`.

wasmtime::component::bindgen!({ path: "wit", world: "strategy-plugin", exports: { default: async } });

pub mod operation {
    wasmtime::component::bindgen!({
        path: "wit",
        world: "operation-plugin",
        imports: { "shardwright:plugin/sql": async, "shardwright:plugin/http": async, "shardwright:plugin/events": async },
        exports: { default: async },
        with: {
            "shardwright:plugin/types": super::shardwright::plugin::types,
            "shardwright:plugin/log": super::shardwright::plugin::log,
        },
    });
}

pub mod handler {
    wasmtime::component::bindgen!({
        path: "wit",
        world: "handler-plugin",
        exports: { default: async },
        with: {
            "shardwright:plugin/types": super::shardwright::plugin::types,
            "shardwright:plugin/log": super::shardwright::plugin::log,
            "shardwright:plugin/sql": super::operation::shardwright::plugin::sql,
            "shardwright:plugin/http": super::operation::shardwright::plugin::http,
            "shardwright:plugin/config": super::operation::shardwright::plugin::config,
            "shardwright:plugin/events": super::operation::shardwright::plugin::events,
        },
    });
}
