//! Loading, containing and writing plugins.

mod authoring;
mod containment;
mod folder;
mod languages;
mod loading;
mod placements;
mod strategies;
