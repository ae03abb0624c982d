//! ffmpeg's filters for a track that is encoded. Pure.

use super::plan::{CHANNELS_MAX, Encoding, Mix};
use super::probe::Stream;
use super::{ImageSize, tone_map};

/// A picture whose shape is within this factor of its frame's fills it.
const SHAPE_RATIO_MAX: f64 = 1.02;
/// Any other layout needs a description that browsers don't read.
const LAYOUTS: [&str; 7] = ["mono", "stereo", "3.0", "4.0", "5.0", "5.1", "7.1"];

/// Gaps in the sound become silence, so that what follows them stays in its place.
pub(super) fn sound(stream: &Stream, mix: Mix) -> String {
    let rate_hz = match stream.sample_rate_hz() {
        rate @ (16_000 | 22_050 | 24_000 | 32_000 | 44_100) => rate,
        _ => 48_000,
    };
    let takes_first_two = stream.channels > CHANNELS_MAX || matches!(mix, Mix::Pair(_));
    let first_two = if takes_first_two { "pan=stereo|c0=c0|c1=c1," } else { "" };
    let layouts = match mix {
        // ffmpeg 9 gives 7.1 a number that not every browser knows.
        Mix::Same => LAYOUTS[..6].join("|"),
        mix => layout(mix.channels(stream)).into(),
    };
    // Once the sample rate has changed, the times that ffmpeg guesses for frames are off by nearly so much.
    let slack_s = if matches!(mix, Mix::Stereo | Mix::Surround) { 0.13 } else { 0.02 };
    format!(
        "{first_two}aresample={rate_hz}:async=1:min_hard_comp={slack_s},aformat=channel_layouts={layouts}"
    )
}

/// The standard layout with so many channels, or else the largest.
pub(crate) fn layout(channels: u32) -> &'static str {
    LAYOUTS[(channels as usize).clamp(1, LAYOUTS.len()) - 1]
}

/// Every frame keeps its displayed shape: by way of the pixel aspect, and with bars if the shape changes part-way.
pub(super) fn picture(stream: &Stream, encoding: Encoding, pixels: &str) -> String {
    let Encoding { width, height, tone_map, turn, .. } = encoding;
    let shape = stream.displayed_width() / f64::from(stream.height.max(1));
    let (narrow, wide) = (shape / SHAPE_RATIO_MAX, shape * SHAPE_RATIO_MAX);
    let scale = format!(
        "{}scale=eval=frame:w='if(lt(dar,{narrow:.6}),2*ceil({width}*dar/{shape:.6}/2),{width})':\
         h='if(gt(dar,{wide:.6}),2*ceil({height}*{shape:.6}/dar/2),{height})'",
        deinterlace(stream)
    );
    let is_rgb = ["rgb", "bgr", "gbr", "pal8"].iter().any(|part| stream.pix_fmt.contains(part));
    let scaled = if tone_map {
        format!("{scale},{}", tone_mapping(stream))
    } else if is_rgb {
        format!("{scale}:out_range=tv:out_color_matrix=bt709,format={pixels},setparams=colorspace=bt709")
    } else {
        format!("{scale}:out_range=tv")
    };
    let pixel_aspect = shape * f64::from(height) / f64::from(width);
    format!(
        "{scaled},format={pixels},pad={width}:{height}:(ow-iw)/2:(oh-ih)/2:eval=frame,\
         setsar={pixel_aspect:.9}:max=10000,{}format={pixels}",
        turning(turn)
    )
}

/// Filters, each ending in a comma, that do what a matrix with these signs would.
pub(crate) fn turning([a, b, c, d]: [i32; 4]) -> String {
    let steps = [(a == 0, "transpose=cclock_flip,"), (a + c < 0, "hflip,"), (b + d < 0, "vflip,")];
    steps.into_iter().filter(|step| step.0).map(|step| step.1).collect()
}

/// JPEG has square pixels, the full range and the matrix of BT.601.
pub(super) fn still(stream: &Stream, ImageSize { width, height }: ImageSize, tone_map: bool) -> String {
    let size = format!("scale={width}:{height}");
    let mapped = if tone_map { format!("{size},{},", tone_mapping(stream)) } else { String::new() };
    format!("{mapped}{size}:out_range=pc:out_color_matrix=bt601,format=yuvj420p,setsar=1")
}

/// It needs [`tone_map::table`] in the job's folder.
pub(crate) fn tone_mapping(stream: &Stream) -> String {
    let matrix = if stream.color_space == "bt709" { "bt709" } else { "bt2020" };
    format!(
        "scale=in_color_matrix={matrix},format=gbrp16le,lut3d={},setparams=color_primaries=bt709:color_trc=bt709,\
         sidedata=delete:MASTERING_DISPLAY_METADATA,sidedata=delete:CONTENT_LIGHT_LEVEL,\
         scale=out_color_matrix=bt709:out_range=tv,format=yuv420p,setparams=colorspace=bt709:range=tv",
        tone_map::FILE_NAME
    )
}

/// One frame out for each frame in. These three codecs mark each frame, whatever the container says.
fn deinterlace(stream: &Stream) -> &'static str {
    match (stream.codec_name.as_str(), stream.is_interlaced()) {
        ("mpeg2video" | "dvvideo", _) | ("h264", true) => "bwdif=mode=send_frame:deint=interlaced,",
        (_, true) => "bwdif=mode=send_frame,",
        _ => "",
    }
}
