mod guarantee;
mod load;
mod world;
