//! The members' versions, as `ropewalk status` shows them.

use ropewalk_api::versions::{ClusterVersion, Versions};

use super::display::table;

pub fn versions(members: &[Versions]) -> String {
    let rows =
        members.iter().map(|it| [it.url.clone(), it.release.clone(), it.protocol.to_string(), formats(it)]);
    table(["MEMBER", "RELEASE", "PROTOCOL", "FORMATS"], rows)
}

/// The same, with the cluster versions that each supports.
pub fn table_of(version: &ClusterVersion) -> String {
    let rows = version.members.iter().map(|member| {
        let (it, range) = (&member.versions, format!("{} to {}", member.supports.min, member.supports.max));
        [it.url.clone(), it.release.clone(), it.protocol.to_string(), formats(it), range]
    });
    table(["MEMBER", "RELEASE", "PROTOCOL", "FORMATS", "CLUSTER VERSIONS"], rows)
}

fn formats(it: &Versions) -> String {
    format!("catalog {}, disk {}, strand {}", it.catalog_format, it.disk_format, it.strand_format)
}
