//! The settings of uploads and of ffmpeg.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ropewalk_coordinator::UploadLimits;
use ropewalk_node::Converting;

use crate::serve::values::{parse_duration, parse_size, size_within};

#[derive(Args, Debug, Clone)]
pub struct UploadFlags {
    /// The size of the largest file that is taken
    #[arg(long, env = "ROPEWALK_MAX_UPLOAD_SIZE", value_name = "SIZE", default_value = "1TiB")]
    #[arg(value_parser = parse_size)]
    max_upload_size: u64,
    /// How long a resumable upload is kept after its last part
    #[arg(long, env = "ROPEWALK_UPLOAD_EXPIRY", value_name = "TIME", default_value = "24h")]
    #[arg(value_parser = parse_duration)]
    upload_expiry: Duration,
}

#[derive(Args, Debug, Clone)]
pub struct FfmpegFlags {
    /// The ffmpeg to run, with ffprobe beside it [default: the one in PATH]
    #[arg(long, env = "ROPEWALK_FFMPEG", value_name = "FILE")]
    ffmpeg: Option<PathBuf>,
    /// How many conversions run at once
    #[arg(long, env = "ROPEWALK_FFMPEG_JOBS", value_name = "COUNT", default_value = "2")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    ffmpeg_jobs: u16,
    /// The memory that one ffmpeg may take, beyond --memory
    #[arg(long, env = "ROPEWALK_FFMPEG_MEMORY", value_name = "SIZE", default_value = "4GiB")]
    #[arg(value_parser = size_within(64 << 20..=1 << 50))]
    ffmpeg_memory: u64,
    /// How long ffmpeg may take for each second of media, beyond ten minutes
    #[arg(long, env = "ROPEWALK_FFMPEG_TIME_PER_SECOND", value_name = "TIME", default_value = "1m")]
    #[arg(value_parser = parse_duration)]
    ffmpeg_time_per_second: Duration,
    /// A directory for ffmpeg's files, best on a drive that serves no viewers [default: under DATA]
    #[arg(long, env = "ROPEWALK_SCRATCH", value_name = "DIR")]
    scratch: Option<PathBuf>,
}

impl UploadFlags {
    pub fn limits(&self) -> UploadLimits {
        UploadLimits { size_bytes_max: self.max_upload_size, expiry: self.upload_expiry }
    }
}

impl FfmpegFlags {
    pub fn converting(&self) -> Converting {
        Converting {
            ffmpeg: self.ffmpeg.clone().unwrap_or_else(|| Converting::default().ffmpeg),
            jobs: self.ffmpeg_jobs.into(),
            memory_bytes: self.ffmpeg_memory,
            time_per_media_second: self.ffmpeg_time_per_second,
            scratch: self.scratch.clone(),
        }
    }
}
