//! Posters, sprites and slides.

use std::fs;

use ropewalk_media::convert::{
    Control, Grid, ImageFormat, ImageSize, ImageTrack, KEYFRAME_BYTES_MAX, Keyframes, Options, TILES_MAX,
    check_image, read_movie,
};
use ropewalk_media::demux::Edit;
use ropewalk_rope::strand::Sample;
use ropewalk_rope::{RopeTime, Ticks, TrackId, UploadId};

use crate::support::*;

fn images_only() -> Options {
    Options { renditions: false, ..Options::default() }
}

#[test]
fn a_phone_video_has_an_upright_poster_from_after_its_black_opening() {
    let scratch = Scratch::new();
    let marked = "drawbox=w=40:h=90:c=red:t=fill,drawbox=c=black:t=fill:enable='lt(t,0.9)',setsar=2";
    scratch.ffmpeg(&format!("{VIDEO} -vf {marked} {H264} base.mp4"));
    scratch.ffmpeg("-i base.mp4 -c copy -metadata:s:v:0 rotate=90 -f mp4 upload");
    let extras = scratch.convert(&images_only()).extras;
    let poster = extras.poster.unwrap();
    assert_eq!(check_image(&poster.jpeg).unwrap(), (ImageFormat::Jpeg, ImageSize { width: 90, height: 320 }));
    assert_eq!(extras.sprite.unwrap().tile, ImageSize { width: 46, height: 160 });
    // A quarter turn anticlockwise takes the left edge to the bottom.
    let [red, green, blue] = scratch.pixels(&poster.jpeg, "crop=80:60:5:250,scale=1:1")[0];
    assert!(red > 240 && green < 15 && blue < 15, "{red} {green} {blue}");
}

#[test]
fn each_tile_shows_its_own_time_even_with_open_groups_of_pictures() {
    let brightening = "-f lavfi -i color=s=64x64:r=10:d=105,geq=20+2*floor(T):128:128";
    let scratch = Scratch::new();
    for codec in [
        "-preset veryfast -x264-params keyint=10:scenecut=0:open-gop=1:b-adapt=0".into(),
        format!("{HEVC}:keyint=10:min-keyint=10:log2-max-poc-lsb=4"),
    ] {
        scratch.ffmpeg(&format!("{brightening} {codec} -f mp4 upload"));
        let track = read_movie(&scratch.upload()).unwrap().tracks.remove(0);
        let (keyframes, file) = (Keyframes::choose(&track).unwrap(), fs::read(scratch.upload()).unwrap());
        let frames =
            keyframes.frames().iter().map(|it| &file[it.file_offset as usize..][..it.size_bytes as usize]);
        let small = scratch.write("frames", keyframes.to_mp4(Vec::from_iter(frames).concat()).unwrap());
        let sprite = converter().thumbnails(&small, &keyframes, Control::unattended()).unwrap().sprite;

        assert_eq!((sprite.tile_count, sprite.columns, sprite.rows), (105, 10, 10));
        assert_eq!((sprite.interval, sprite.sheets.len()), (RopeTime::SECOND, 2));
        let tiles =
            sprite.sheets.iter().flat_map(|sheet| scratch.pixels(sheet, "scale=10:10:flags=neighbor"));
        for (second, [_, green, _]) in tiles.take(105).enumerate() {
            let expected = (4.0 + 2.0 * second as f64) * 255.0 / 219.0;
            assert!(
                (f64::from(green) - expected).abs() < 2.1,
                "{codec}: tile {second} is {green}, not {expected}"
            );
        }
    }
}

#[test]
fn the_keyframes_of_a_long_title_are_few_small_and_within_its_edit() {
    let scratch = Scratch::with(&format!("{VIDEO} {H264} -f mp4"));
    let mut track = read_movie(&scratch.upload()).unwrap().tracks.remove(0);
    let (model, seconds) = (track.samples[0], 7 * 3600);
    let second = i64::from(track.format.timescale.get());
    for (size_bytes, tiles) in [(10_000, TILES_MAX..TILES_MAX + 1), (1 << 20, 10..16)] {
        let sample = Sample { size_bytes, duration: second as u32, composition_offset: 0, ..model };
        track.samples = vec![sample; seconds + 200];
        track.runs = Vec::from_iter(Some(48..48 + u64::from(size_bytes) * track.samples.len() as u64));
        let duration = RopeTime::from_seconds(seconds as f64).unwrap();
        track.edits = vec![Edit { start: Some(Ticks(100 * second - 1)), duration }];

        let keyframes = Keyframes::choose(&track).unwrap();
        let frames = keyframes.frames();
        assert!(tiles.contains(&(frames.len() as u32 - 1)), "{}", frames.len());
        assert!(frames.iter().map(|frame| u64::from(frame.size_bytes)).sum::<u64>() <= KEYFRAME_BYTES_MAX);
        for frame in frames {
            assert!((100..seconds + 100).contains(&frame.sample));
            assert_eq!(frame.track_offset, frame.sample as u64 * u64::from(size_bytes));
            assert_eq!(frame.file_offset, frame.track_offset + 48);
        }
        assert!(keyframes.to_mp4(vec![0; 10]).is_err());
    }
}

#[test]
fn a_sprite_is_stored_as_a_block_for_each_sheet_with_its_grid() {
    let upload = "-f lavfi -i testsrc2=s=64x36:r=1:d=150 -c:v libx264 -preset ultrafast -g 1 -f mp4";
    let sprite = Scratch::with(upload).convert(&images_only()).extras.sprite.unwrap();
    let (sizes, length) =
        (Vec::from_iter(sprite.sheets.iter().map(Vec::len)), RopeTime(150 * RopeTime::SECOND.0));
    let strand = UploadId::from([0; 16]).strand(0);
    let (mut builder, bytes) = ImageTrack::sprite(sprite).to_strand(strand, TrackId(3), length).unwrap();
    builder.feed(&bytes);
    let index = builder.seal().unwrap().index;
    assert_eq!((sizes.len(), index.description.origin.duration()), (2, length));
    assert_eq!(Vec::from_iter(index.blocks.iter().map(|block| block.size_bytes as usize)), sizes);
    assert_eq!(index.blocks.start_of(1), Ticks(100_000));
    let tile = ImageSize { width: 64, height: 36 };
    let moments = (0..150).map(|s| RopeTime(RopeTime::SECOND.0 / 1000 * (s * 1000 + 8))).collect();
    assert_eq!(
        Grid::of(&index.description),
        Some(Grid { tile, columns: 10, rows: 10, interval: RopeTime::SECOND, moments })
    );
}

#[test]
fn a_lone_keyframe_makes_a_poster_and_one_tile() {
    let extras = Scratch::with(&format!("{VIDEO} -preset veryfast -f flv -c:v libx264"))
        .convert(&images_only())
        .extras;
    assert_eq!(extras.poster.unwrap().size, ImageSize { width: 160, height: 90 });
    let sprite = extras.sprite.unwrap();
    assert_eq!((sprite.tile_count, check_image(&sprite.sheets[0]).unwrap().1), (1, sprite.tile));
}

#[test]
fn cover_art_is_the_poster_of_sound() {
    let cover = "-f lavfi -i testsrc2=s=300x200:r=1:d=1 -map 0 -map 1 -c:v png -disposition:v attached_pic";
    let converted = Scratch::with(&format!("{AUDIO} {cover} -f mp3")).convert(&images_only());
    assert_eq!(codecs(&converted), ["mp4a"]);
    assert_eq!(
        check_image(&converted.extras.poster.unwrap().jpeg).unwrap().1,
        ImageSize { width: 300, height: 200 }
    );
    assert_eq!(converted.extras.sprite, None);
}

#[test]
fn only_a_whole_jpeg_or_png_is_an_image() {
    let scratch = Scratch::new();
    for (codec, format) in [("mjpeg", ImageFormat::Jpeg), ("png", ImageFormat::Png)] {
        let image = scratch.ffmpeg(&format!("{VIDEO} -frames:v 1 -s 33x18 -c:v {codec} -f image2pipe -"));
        assert_eq!(check_image(&image).unwrap(), (format, ImageSize { width: 33, height: 18 }));
        let mut random = fastrand::Rng::with_seed(1);
        for length in 0..image.len() {
            assert!(check_image(&image[..length]).is_err(), "{codec} cut at {length}");
            let mut damaged = image.clone();
            damaged[length] = random.u8(..);
            assert!(check_image(&damaged).map_or(true, |(found, size)| found == format && size.width > 0));
        }
    }
    assert!(check_image(b"GIF89a").unwrap_err().to_string().contains("neither JPEG nor PNG"));
}
