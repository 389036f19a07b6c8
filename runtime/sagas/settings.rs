//! The `[sagas]` section of the config, with its types read and checked.

use super::definition::{self, Definition};
use super::versions;
use crate::config;
use crate::ids::is_label;
use crate::plugins::Plugins;
use anyhow::Context;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Settings {
    pub(super) config: config::Sagas,
    pub(super) types: BTreeMap<String, Vec<Definition>>,
}

impl Settings {
    pub fn read(config: &config::Sagas) -> anyhow::Result<Self> {
        Ok(Self { config: config.clone(), types: read_types(config)? })
    }
}

/// Reads the saga types, and checks all that needs no plugin.
fn read_types(settings: &config::Sagas) -> anyhow::Result<BTreeMap<String, Vec<Definition>>> {
    let read = |(name, kind): (&String, &config::SagaType)| {
        anyhow::ensure!(is_label(name), "the saga type `{name}` is not 1 to 64 letters, digits, `_` or `-`");
        let steps = definition::read::<Vec<Definition>>(&kind.steps);
        let checked = steps.and_then(|steps| definition::to_records(&steps, None, settings).map(|_| steps));
        Ok((name.clone(), checked.with_context(|| format!("the saga type `{name}`"))?))
    };
    settings.types.iter().map(read).collect()
}

/// Checks the saga types, including that their operations exist, and gives their names.
pub async fn check_types(settings: &config::Sagas, plugins: &Arc<Plugins>) -> anyhow::Result<String> {
    for (name, steps) in read_types(settings)? {
        let steps = definition::to_records(&steps, None, settings)?;
        versions::Versions::new(plugins.clone())
            .current(&steps)
            .await
            .with_context(|| format!("the saga type `{name}`"))?;
    }
    Ok(Vec::from_iter(settings.types.keys().cloned()).join(", "))
}
