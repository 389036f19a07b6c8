//! Moving rows between shards while they are served.

mod batches;
mod kinds;
mod load;
mod races;
mod refusals;
