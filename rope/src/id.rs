//! Opaque 128-bit ids, one type per thing so that they can't be mixed up.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use data_encoding::{Encoding, Specification};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Lower-case base 32 without look-alike letters: safe in URLs and file names, and sorts as its bytes do.
static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols.push_str("0123456789abcdefghjkmnpqrstvwxyz");
    specification.encoding().expect("32 distinct symbols")
});

/// Text that is not an id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not a {0} id: an id is 26 lower-case letters and digits")]
pub struct IdError(&'static str);

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $noun:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; 16]);

        impl $name {
            /// The id's bytes.
            pub fn to_bytes(self) -> [u8; 16] {
                self.0
            }
        }

        impl From<[u8; 16]> for $name {
            fn from(bytes: [u8; 16]) -> Self {
                Self(bytes)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&BASE32.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                decode(text).map(Self).ok_or(IdError($noun))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

fn decode(text: &str) -> Option<[u8; 16]> {
    BASE32.decode(text.as_bytes()).ok()?.try_into().ok()
}

id!(
    /// A cluster, from its first start on.
    ClusterId, "cluster"
);
id!(
    /// A node, whatever its address.
    NodeId, "node"
);
id!(
    /// A `--disk` directory, wherever it is mounted.
    DiskId, "disk"
);
id!(
    /// A rope, across its versions.
    RopeId, "title"
);
id!(
    /// A collection or a playlist.
    CollectionId, "collection"
);
id!(
    /// A standing address for an encoder.
    #[doc(hidden)]
    ChannelId, "channel"
);
id!(
    /// A strand, on whichever disks hold it.
    StrandId, "strand"
);
id!(
    /// A viewer's reservation.
    SessionId, "session"
);
id!(
    /// One attempt to store a file.
    UploadId, "upload"
);

/// A cluster that is restored from another has an id that starts alike, and ends in a later time.
impl ClusterId {
    /// The bits that hold that time, in milliseconds since 1970.
    const RESTORED_AT: u128 = (1 << 48) - 1;

    /// This random id as that of a cluster which was restored from none.
    pub fn founded(self) -> Self {
        Self(self.split().0.to_be_bytes())
    }

    /// The id of a cluster that is restored from this one now.
    pub fn successor(self, now_ms: u64) -> Self {
        let (line, at) = self.split();
        Self((line | (at + 1).max(now_ms.into()).min(Self::RESTORED_AT)).to_be_bytes())
    }

    /// Whether both go back to one founding, and this one was restored later.
    pub fn succeeds(self, other: Self) -> bool {
        self.split().0 == other.split().0 && self.split().1 > other.split().1
    }

    fn split(self) -> (u128, u128) {
        let number = u128::from_be_bytes(self.0);
        (number & !Self::RESTORED_AT, number & Self::RESTORED_AT)
    }
}

impl UploadId {
    /// The id of the upload's strand number `number`, which is below [`crate::TRACKS_MAX`].
    ///
    /// Ids follow from the upload's, so whatever a failed upload left behind can be named.
    pub fn strand(self, number: usize) -> StrandId {
        StrandId(u128::from_be_bytes(self.0).wrapping_add(number as u128).to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_being_written_out() {
        let id = RopeId::from(*b"0123456789abcdef");
        assert_eq!(id.to_string().len(), 26);
        assert_eq!(id.to_string().parse(), Ok(id));
    }

    #[test]
    fn a_restored_cluster_succeeds_only_earlier_ones_of_its_line_whatever_the_clock_says() {
        let (first, stranger) = (ClusterId::from([255; 16]).founded(), ClusterId::from([1; 16]).founded());
        let (second, again) = (first.successor(1000), first.successor(2000));
        assert!(second.succeeds(first) && again.succeeds(second) && again.successor(5).succeeds(again));
        assert!(!first.succeeds(second) && !second.succeeds(second) && !second.succeeds(stranger));
    }

    #[test]
    fn other_text_is_no_id() {
        for text in ["", "abc", "../../../../../../etc/pass", &"0".repeat(32), &"é".repeat(13)] {
            assert_eq!(text.parse::<RopeId>(), Err(IdError("title")));
        }
    }
}
