//! Which ffmpeg is installed, and whether it is new enough.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::arguments::Arguments;
use super::process::Process;
use super::{Converter, Error};

const OLDEST: (u32, u32) = (5, 1);
const TIME_MAX: Duration = Duration::from_secs(30);
const OUTPUT_BYTES_MAX: usize = 64 << 10;

impl Converter {
    /// The version that ffmpeg gives, if any, or [`Error::NotInstalled`] if it is missing or too old.
    #[doc(hidden)]
    pub fn version(&self) -> Result<Option<String>, Error> {
        self.version_of(&self.ffmpeg)
    }

    pub(super) fn version_of(&self, program: &Path) -> Result<Option<String>, Error> {
        let mut arguments = Arguments::default();
        let mut process = Process::spawn(self, program, arguments.add("-version"), Path::new("/"), u64::MAX)?;
        let (mut output, mut log, started) = (Vec::new(), Vec::new(), Instant::now());
        while process.poll(&mut output, &mut log)?.is_none()
            && output.len() + log.len() < OUTPUT_BYTES_MAX
            && started.elapsed() < TIME_MAX
        {}
        let version = named(&String::from_utf8_lossy(&output));
        match check(version.as_deref()) {
            Ok(()) => Ok(version),
            Err(cause) => Err(Error::NotInstalled { program: program.into(), cause }),
        }
    }
}

/// The version in what `-version` prints.
pub fn named(output: &str) -> Option<String> {
    let word = output.lines().next()?.split_once(" version ")?.1.split_whitespace().next()?;
    Some(word.chars().filter(char::is_ascii_graphic).take(40).collect())
}

/// A build from between two releases has no number, and is taken to be new enough.
pub fn check(version: Option<&str>) -> io::Result<()> {
    let version = version.unwrap_or_default();
    let mut numbers = version.trim_start_matches('n').split(['.', '-']).map(|it| it.parse::<u32>().ok());
    match (numbers.next().flatten(), numbers.next().flatten()) {
        (Some(major), minor) if (major, minor.unwrap_or(0)) < OLDEST => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("it is version {version}, and Ropewalk needs {}.{} or later", OLDEST.0, OLDEST.1),
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_release_before_the_oldest_is_refused() {
        let is_taken =
            |version| check(named(&format!("ffmpeg version {version} Copyright\n")).as_deref()).is_ok();
        assert_eq!(["4.4.2-0ubuntu0.22.04.1", "n5.0.3", "3"].map(is_taken), [false; 3]);
        assert_eq!(
            ["5.1.6-0+deb12u1", "n7.1", "10.0", "N-118000-gabc", "2025-01-02-git"].map(is_taken),
            [true; 5]
        );
    }
}
