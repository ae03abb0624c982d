//! Kinds of drive, for planning a cluster and for disks whose speed can't be measured.

use std::path::PathBuf;
use std::str::FromStr;

use clap::ValueEnum;
use ropewalk_placement::DiskModel;

#[derive(Clone, Copy, ValueEnum)]
pub enum Profile {
    /// 7200 rpm, 8 TB, 200 MB/s (130 on the inner tracks)
    Hdd,
    /// SATA, 4 TB, 500 MB/s
    Ssd,
    /// 4 TB, 3 GB/s
    Nvme,
    /// The benchmarks' drive: 7200 rpm, 180 MB/s
    Emulated,
}

impl Profile {
    pub fn model(self) -> DiskModel {
        match self {
            Self::Hdd => DiskModel {
                transfer_bytes_per_s: 200e6,
                transfer_bytes_per_s_min: 130e6,
                stroke_bytes: 8_000_000_000_000,
                ..DiskModel::HARD_DRIVE
            },
            Self::Ssd => DiskModel::reported(500e6, 0.000_2),
            Self::Nvme => DiskModel::reported(3e9, 0.000_1),
            Self::Emulated => DiskModel::HARD_DRIVE,
        }
    }
}

/// A value of `--drive-profile`.
#[derive(Debug, Clone, PartialEq)]
pub struct DriveSetting {
    /// `None` for every disk that has no setting of its own.
    pub disk: Option<PathBuf>,
    /// `None` to measure it.
    pub model: Option<DiskModel>,
}

impl FromStr for DriveSetting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (disk, kind) = text.rsplit_once('=').map_or((None, text), |(disk, kind)| (Some(disk), kind));
        if let Some(disk) = disk.filter(|disk| !disk.starts_with('/')) {
            return Err(format!("give the disk's absolute path in place of {disk:?}"));
        }
        let model = Profile::from_str(kind, true).ok().map(Profile::model).or_else(|| from_figures(kind));
        if model.is_none() && kind != "measure" {
            return Err("give hdd, ssd, nvme, measure, or a rate and a seek time such as 180MB/s@12ms".into());
        }
        Ok(Self { disk: disk.map(PathBuf::from), model })
    }
}

/// From a transfer rate and a mean positioning time, such as `180MB/s@12ms`.
fn from_figures(text: &str) -> Option<DiskModel> {
    let (rate, time) = text.split_once("/s@")?;
    let bytes_per_s = rate.parse::<bytesize::ByteSize>().ok()?.0 as f64;
    let positioning_s = time.strip_suffix("ms")?.parse::<f64>().ok()? / 1000.0;
    let is_plausible = (1e6..=1e11).contains(&bytes_per_s) && (1e-6..=0.2).contains(&positioning_s);
    is_plausible.then(|| DiskModel::reported(bytes_per_s, positioning_s))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_is_a_kind_or_two_figures_for_one_disk_or_for_all() {
        let parse = |text: &str| text.parse::<DriveSetting>().map(|it| (it.disk, it.model));
        assert_eq!(parse("hdd"), Ok((None, Some(Profile::Hdd.model()))));
        assert_eq!(parse("/srv/a=b=measure"), Ok((Some("/srv/a=b".into()), None)));
        assert_eq!(parse("90MB/s@12ms"), Ok((None, Some(DiskModel::reported(90e6, 0.012)))));
        for bad in ["", "=", "tape", "d1=hdd", "/d=", "90MB/s", "90/s@1ms", "90MB/s@0ms", "90MB/s@NaNms"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
