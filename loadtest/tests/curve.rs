//! Bitrate curves and generated titles, checked against ffprobe and ffmpeg.

use std::path::Path;
use std::process::Command;

use ropewalk_loadtest::titles::{Bitrate, Clip, Moov};
use ropewalk_loadtest::viewers::Curve;

const SCENES: Bitrate = Bitrate::Scenes { mbit: 2.0, seed: 3 };

async fn title(bitrate: Bitrate, duration_s: usize) -> (tempfile::TempDir, Vec<u8>) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("title.mp4");
    Clip::encode(dir.path()).unwrap().write_title(&path, bitrate, duration_s, Moov::First).await.unwrap();
    (dir, std::fs::read(path).unwrap())
}

fn moov(file: &[u8]) -> &[u8] {
    let size = |at: usize| u32::from_be_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    let start = size(0);
    assert_eq!(&file[start + 4..start + 8], b"moov");
    &file[start + 8..start + size(start)]
}

/// The decoding time, start and end of each packet.
fn packets(dir: &Path) -> Vec<(f64, u64, u64)> {
    let flags = "-v error -ignore_editlist 1 -show_entries packet=dts_time,size,pos -of json title.mp4";
    let output = Command::new("ffprobe").args(flags.split(' ')).current_dir(dir).output().unwrap();
    let listing: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let packet = |packet: &serde_json::Value| {
        let [time_s, start, size] =
            ["dts_time", "pos", "size"].map(|key| packet[key].as_str().unwrap().parse::<f64>().unwrap());
        (time_s, start as u64, (start + size) as u64)
    };
    listing["packets"].as_array().unwrap().iter().map(packet).collect()
}

#[tokio::test]
async fn the_curve_needs_exactly_the_packets_that_ffprobe_lists() {
    let (dir, file) = title(SCENES, 30).await;
    let (curve, packets) = (Curve::from_moov(moov(&file)).unwrap(), packets(dir.path()));
    assert!((curve.duration_s() - 30.0).abs() < 0.1);
    for second in (1..30).map(f64::from) {
        let needed = packets.iter().filter(|packet| packet.0 < second).map(|packet| packet.2).max().unwrap();
        assert!(curve.offset_at(second).abs_diff(needed) <= 1, "at {second} s");
        assert!((curve.time_at(needed) - second).abs() < 1e-6, "at {second} s");

        let keyframe_s = second - second % 2.0;
        let first =
            packets.iter().filter(|packet| packet.0 >= keyframe_s).map(|packet| packet.1).min().unwrap();
        assert_eq!(curve.seek_point(second + 0.5), (keyframe_s, first));
    }
}

#[tokio::test]
async fn a_variable_title_follows_its_scenes_and_decodes_cleanly() {
    let (dir, file) = title(SCENES, 30).await;
    let (curve, planned) = (Curve::from_moov(moov(&file)).unwrap(), SCENES.seconds(30));
    for (second, bytes) in planned.iter().enumerate() {
        let actual = curve.offset_at(second as f64 + 1.0) - curve.offset_at(second as f64);
        assert!(
            (actual as f64 / bytes - 1.0).abs() < 0.05,
            "second {second} has {actual} bytes, not {bytes}"
        );
    }
    assert!(planned.iter().any(|high| planned.iter().any(|low| *high > 2.0 * low)));
    let flags = "-nostdin -v error -i title.mp4 -f null -".split(' ');
    let output = Command::new("ffmpeg").args(flags).current_dir(dir.path()).output().unwrap();
    assert_eq!((output.status.success(), String::from_utf8_lossy(&output.stderr).as_ref()), (true, ""));
}

#[tokio::test]
async fn a_whole_file_has_the_rate_asked_for() {
    for (bitrate, tolerance) in [(Bitrate::Constant { mbit: 8.0 }, 0.001), (Bitrate::SoundOnly, 0.03)] {
        let mbit = title(bitrate, 10).await.1.len() as f64 / 1.25e6;
        assert!((mbit / bitrate.mbit() - 1.0).abs() < tolerance, "{bitrate:?} has {mbit} Mbit/s");
    }
}

#[tokio::test]
async fn damaged_tables_give_an_error_or_a_curve_that_never_goes_back() {
    let (_dir, file) = title(SCENES, 2).await;
    let (mut rng, mut errors) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..1000 {
        let mut damaged = moov(&file).to_vec();
        for _ in 0..3 {
            let at = rng.usize(..damaged.len());
            damaged[at] = rng.u8(..);
        }
        match Curve::from_moov(&damaged) {
            Ok(curve) => {
                assert!((0..30).map(|tenth| curve.offset_at(f64::from(tenth) / 10.0)).is_sorted());
                assert!((0..30).map(|step| curve.time_at(step * 20_000)).is_sorted());
            }
            Err(_) => errors += 1,
        }
    }
    assert!(errors > 100, "only {errors} were noticed");
}
