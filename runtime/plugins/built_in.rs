//! The plugins that are part of the binary.

use super::{Package, Plugins};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

pub static BUILT_IN_STRATEGIES: LazyLock<BTreeMap<&str, Arc<Package>>> = LazyLock::new(|| {
    let files: [(_, &[u8]); 5] = [
        ("date-range", include_bytes!("../../plugins/prebuilt/date-range.wasm")),
        ("hash", include_bytes!("../../plugins/prebuilt/hash.wasm")),
        ("modulo", include_bytes!("../../plugins/prebuilt/modulo.wasm")),
        ("property", include_bytes!("../../plugins/prebuilt/property.wasm")),
        ("range", include_bytes!("../../plugins/prebuilt/range.wasm")),
    ];
    files.map(|(name, code)| (name, Arc::new(Package::new(code.into(), None)))).into()
});

/// A strategy in the folder may have one of these names, since a table and a step never ask for the same kind.
pub static BUILT_IN_OPERATIONS: LazyLock<[(&str, Arc<Package>); 2]> = LazyLock::new(|| {
    let files: [(_, &[u8]); 2] = [
        ("http", include_bytes!("../../plugins/prebuilt/http.wasm")),
        ("sql", include_bytes!("../../plugins/prebuilt/sql.wasm")),
    ];
    files.map(|(name, code)| (name, Arc::new(Package::new(code.into(), None))))
});

impl Plugins {
    pub fn is_built_in_strategy(name: &str) -> bool {
        BUILT_IN_STRATEGIES.contains_key(name)
    }

    pub fn is_built_in_operation(name: &str) -> bool {
        BUILT_IN_OPERATIONS.iter().any(|(known, _)| *known == name)
    }

    /// Whether no file has this name, and it is one slip of the fingers away from a built-in strategy's.
    pub fn is_misspelt(&self, name: &str) -> bool {
        let is_near = |known: &&str| strsim::damerau_levenshtein(known, &name.to_lowercase()) <= 1;
        !self.exists(name) && BUILT_IN_STRATEGIES.keys().any(is_near)
    }
}
