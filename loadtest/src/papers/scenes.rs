//! Frame sizes from real encodes, in place of the traces that Vin, Goyal and Goyal used.

/// Made by `scenes.sh`.
const SCENES: &str = include_str!("scenes.txt");

pub const FRAMES_PER_S: usize = 30;

/// The frame sizes of a title that cuts to any scene every 1 to 12 s.
pub fn title(duration_s: usize, random: &mut fastrand::Rng) -> Vec<u64> {
    let (scenes, mut frames) = (scenes(), Vec::new());
    while frames.len() < duration_s * FRAMES_PER_S {
        let scene = &scenes[random.usize(..scenes.len())];
        frames.extend(scene.iter().cycle().take(random.usize(FRAMES_PER_S..=12 * FRAMES_PER_S)));
    }
    frames.truncate(duration_s * FRAMES_PER_S);
    frames
}

/// The mean size of a frame.
pub fn mean_bytes() -> u64 {
    let frames = scenes().concat();
    frames.iter().sum::<u64>() / frames.len() as u64
}

fn scenes() -> Vec<Vec<u64>> {
    let sizes =
        |line: &str| line.split(' ').map(|size| size.parse().expect("scenes.txt holds numbers")).collect();
    SCENES.lines().map(sizes).collect()
}
