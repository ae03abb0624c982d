//! The counter that shows a track's packets to be missing or repeated (ISO/IEC 13818-1, 2.4.3.3).

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Sequence {
    Next,
    /// A sender may send a packet twice.
    Repeat,
    Gap,
}

#[derive(Default)]
pub(super) struct Continuity {
    last: Option<u8>,
    payload: Vec<u8>,
    /// Some senders leave the counter at zero, and so tell nothing by it.
    has_counted: bool,
}

impl Continuity {
    pub fn restart(&mut self) {
        self.last = None;
    }

    /// For a packet that has a payload. Others are not counted.
    pub fn take(&mut self, counter: u8, payload: &[u8]) -> Sequence {
        let step = self.last.replace(counter).map(|last| counter.wrapping_sub(last) & 0xf);
        self.has_counted |= step.is_some_and(|step| step > 0);
        let sequence = match step {
            Some(0) if self.has_counted && self.payload == payload => Sequence::Repeat,
            Some(0 | 2..) if self.has_counted => Sequence::Gap,
            _ => Sequence::Next,
        };
        self.payload.clear();
        self.payload.extend_from_slice(payload);
        sequence
    }
}

#[cfg(test)]
mod tests {
    use super::Sequence::{Gap, Next, Repeat};
    use super::*;

    #[test]
    fn it_tells_a_repeat_from_a_gap_and_believes_no_counter_that_stands_still() {
        let of = |packets: &[(u8, u8)]| {
            let mut continuity = Continuity::default();
            Vec::from_iter(packets.iter().map(|&(counter, byte)| continuity.take(counter, &[byte])))
        };
        assert_eq!(
            of(&[(15, 1), (0, 2), (0, 2), (0, 3), (2, 4), (3, 5)]),
            [Next, Next, Repeat, Gap, Gap, Next]
        );
        assert_eq!(of(&[(0, 1), (0, 1), (0, 2)]), [Next, Next, Next]);
    }
}
