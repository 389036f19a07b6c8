//! What the built-in strategies share: the WIT bindings, and a plain trait over them.

mod fold;
pub mod ranges;
pub mod text;

pub mod bindings {
    wit_bindgen::generate!({
        path: "../../../wit",
        world: "strategy-plugin",
        pub_export_macro: true,
        default_bindings_module: "kit::bindings",
    });
}

pub use bindings::exports::shardwright::plugin::strategy::{Bound, Guest, Key, KeyRange, Placement, Traits};
pub use bindings::shardwright::plugin::types::{Error, Value};

pub trait Strategy: Sized {
    /// See `traits.folds-text` in the WIT.
    const FOLDS_TEXT: bool = false;

    fn new(placement: Placement) -> Result<Self, String>;
    fn route(&self, key: &[Value]) -> Result<Option<&str>, String>;
    fn narrow(&self, range: &KeyRange) -> Result<Vec<String>, String>;
}

/// Exports a [`Strategy`] as this component's `strategy` interface.
#[macro_export]
macro_rules! export_strategy {
    ($strategy:ty) => {
        struct Plugin;
        static STRATEGY: std::sync::OnceLock<$strategy> = std::sync::OnceLock::new();

        fn configured() -> Result<&'static $strategy, String> {
            STRATEGY.get().ok_or_else(|| "configure was not called".into())
        }

        impl $crate::Guest for Plugin {
            fn configure(placement: $crate::Placement) -> Result<$crate::Traits, $crate::Error> {
                let strategy = <$strategy>::new(placement).map_err($crate::Error::Permanent)?;
                STRATEGY.get_or_init(|| strategy);
                Ok($crate::Traits { folds_text: <$strategy>::FOLDS_TEXT })
            }

            fn route(keys: Vec<$crate::Key>) -> Result<Vec<Option<String>>, $crate::Error> {
                let shards = keys.iter().map(|key| Ok(configured()?.route(key)?.map(String::from)));
                shards.collect::<Result<_, String>>().map_err($crate::Error::Permanent)
            }

            fn narrow(range: $crate::KeyRange) -> Result<Vec<String>, $crate::Error> {
                configured().and_then(|strategy| strategy.narrow(&range)).map_err($crate::Error::Permanent)
            }
        }

        // The exported symbol names are not valid for native linkers.
        #[cfg(target_arch = "wasm32")]
        $crate::bindings::export!(Plugin);
        #[cfg(not(target_arch = "wasm32"))]
        const _: Plugin = Plugin;
    };
}

pub fn params<T: serde::de::DeserializeOwned>(placement: &Placement) -> Result<T, String> {
    serde_json::from_str(&placement.params).map_err(|error| {
        // The position is in JSON that the user never wrote.
        let message = error.to_string();
        format!("bad params: {}", message.split(" at line ").next().unwrap_or_default())
    })
}

pub fn no_params(placement: &Placement) -> Result<(), String> {
    if placement.params == "{}" { Ok(()) } else { Err("this strategy takes no params".into()) }
}

pub fn check_shard(placement: &Placement, shard: &str) -> Result<(), String> {
    if placement.shards.iter().any(|known| known == shard) {
        return Ok(());
    }
    Err(format!("params name the shard `{shard}`, but the table's shards are: {}", placement.shards.join(", ")))
}

pub fn single(key: &[Value]) -> Result<&Value, String> {
    match key {
        [value] => Ok(value),
        _ => Err("this strategy takes a key of one column".into()),
    }
}
