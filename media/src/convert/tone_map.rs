//! HDR to SDR as a table of colours, which every build of ffmpeg can apply. Pure.

use std::fmt::Write;

use super::probe::Stream;

/// Where ffmpeg looks for the table, in the job's folder.
pub(crate) const FILE_NAME: &str = "tone-map.cube";

const POINTS: u32 = 33;
/// HDR's reference white (ITU-R BT.2408), which becomes 1.
const WHITE_NITS: f64 = 203.0;
/// Light is left as it is up to the knee, and rolled off so that the peak just fits.
const KNEE: f64 = 0.3;
const PEAK: f64 = 5.0;

/// Linear light in other primaries to BT.709 (ITU-R BT.2087 and SMPTE EG 432-1).
const FROM_BT2020: [[f64; 3]; 3] =
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]];
const FROM_P3: [[f64; 3]; 3] = [[1.2249, -0.2249, 0.0], [-0.0421, 1.0421, 0.0], [-0.0196, -0.0786, 1.0983]];

/// The table for `stream`, as a Cube file.
pub(crate) fn table(stream: &Stream) -> String {
    let matrix = match stream.color_primaries.as_str() {
        "bt709" => None,
        "smpte431" | "smpte432" => Some(FROM_P3),
        _ => Some(FROM_BT2020),
    };
    let mut out = format!("LUT_3D_SIZE {POINTS}\n");
    for point in 0..POINTS.pow(3) {
        let signal =
            [0, 1, 2].map(|axis| f64::from(point / POINTS.pow(axis) % POINTS) / f64::from(POINTS - 1));
        let nits = if stream.color_transfer == "smpte2084" { signal.map(pq_nits) } else { hlg_nits(signal) };
        let mixed = matrix.map_or(nits, |rows| rows.map(|row| dot(row, nits)));
        let light = mixed.map(|nits| nits.max(0.0) / WHITE_NITS);
        // One factor for all three keeps the hue. The exponent is that of a display (ITU-R BT.1886).
        let brightest = light.into_iter().fold(KNEE, f64::max);
        let [red, green, blue] = light.map(|own| (own * roll_off(brightest) / brightest).powf(1.0 / 2.4));
        writeln!(out, "{red:.4} {green:.4} {blue:.4}").expect("a string takes any text");
    }
    out
}

fn dot(a: [f64; 3], b: [f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// ITU-R BT.2100, table 4.
fn pq_nits(signal: f64) -> f64 {
    let power = signal.powf(1.0 / 78.843_75);
    10_000.0
        * ((power - 0.835_937_5).max(0.0) / (18.851_562_5 - 18.6875 * power)).powf(1.0 / 0.159_301_757_812_5)
}

/// ITU-R BT.2100, table 5, on a display of 1,000 nits.
fn hlg_nits(signal: [f64; 3]) -> [f64; 3] {
    let scene = signal.map(|own| {
        if own <= 0.5 {
            own * own / 3.0
        } else {
            (((own - 0.559_910_73) / 0.178_832_77).exp() + 0.284_668_92) / 12.0
        }
    });
    let gain = 1000.0 * dot([0.2627, 0.678, 0.0593], scene).powf(0.2);
    scene.map(|own| gain * own)
}

/// A hyperbola that leaves the knee with a slope of 1, and reaches 1 at the peak.
fn roll_off(light: f64) -> f64 {
    let above = light.min(PEAK) - KNEE;
    KNEE + above / (1.0 + above * (1.0 / (1.0 - KNEE) - 1.0 / (PEAK - KNEE)))
}
