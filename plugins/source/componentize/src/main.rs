//! `componentize MODULE COMPONENT` wraps a core module that carries its WIT as a component.

use std::{env, error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<_> = env::args_os().skip(1).collect();
    let [module, component] = paths.as_slice() else {
        return Err("usage: componentize MODULE COMPONENT".into());
    };
    let mut encoder = wit_component::ComponentEncoder::default().validate(true).module(&fs::read(module)?)?;
    Ok(fs::write(component, encoder.encode()?)?)
}
