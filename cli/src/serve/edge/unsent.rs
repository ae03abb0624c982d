//! How much may wait unsent in the kernel for one connection.
//!
//! A download needs much, or it is woken too often. Ten thousand slow viewers with as much each would
//! take gigabytes of the kernel's memory, and back-pressure would reach their sessions many seconds late.

use std::time::Duration;

pub const BYTES_MIN: u32 = 32 << 10;
/// A socket that takes more after this long had too little, and one that takes this long, too much.
const QUICK: Duration = Duration::from_millis(20);
const SLOW: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub struct Allowance {
    bytes: u32,
    bytes_max: u32,
}

impl Allowance {
    pub fn up_to(bytes_max: u32) -> Self {
        Self { bytes: BYTES_MIN, bytes_max }
    }

    /// The new allowance, if it changes now that the socket was full for `time`.
    pub fn adjust(&mut self, time: Duration) -> Option<u32> {
        let bytes = match time {
            _ if time < QUICK => (2 * self.bytes).min(self.bytes_max),
            _ if time > SLOW => (self.bytes / 4).max(BYTES_MIN),
            _ => self.bytes,
        };
        (std::mem::replace(&mut self.bytes, bytes) != bytes).then_some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_for_a_quick_reader_and_shrinks_again_when_that_slows_down() {
        let mut allowance = Allowance::up_to(128 << 10);
        let kib = [1, 1, 1, 100, 1000, 1000]
            .map(|ms| allowance.adjust(Duration::from_millis(ms)).map(|it| it >> 10));
        assert_eq!(kib, [Some(64), Some(128), None, None, Some(32), None]);
    }
}
