//! The members' versions, as `ropewalk status` shows them.

use ropewalk_api::versions::Versions;

use super::display::table;

pub fn versions(members: &[Versions]) -> String {
    let rows = members.iter().map(|it| {
        let formats =
            format!("catalog {}, disk {}, strand {}", it.catalog_format, it.disk_format, it.strand_format);
        [it.url.clone(), it.release.clone(), it.protocol.to_string(), formats]
    });
    table(["MEMBER", "RELEASE", "PROTOCOL", "FORMATS"], rows)
}
