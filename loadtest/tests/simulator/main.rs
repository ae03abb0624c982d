//! The scheduler, the papers' experiments and the cluster, in the simulator. Every run is seeded.

mod audiences;
mod cluster;
mod guarantee;
mod lateness;
mod load;
mod papers;
mod recording;
mod segments;
mod sharing;
mod stripes;
