//! The scheduler, the papers' experiments and the cluster, in the simulator. Every run is seeded.

mod cluster;
mod guarantee;
mod load;
mod papers;
mod recording;
mod segments;
