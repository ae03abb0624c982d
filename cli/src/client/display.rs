//! Results as text for a terminal.

use bytesize::ByteSize;
use ropewalk_api::{DiskDetails, ReserveSetting, Rope, RopeStatus, Settings, Track};

/// `text` with escapes for the characters that could drive a terminal or reorder a line.
///
/// The escapes are JSON's, so a line of JSON keeps its meaning.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            out += &format!("\\u{:04x}", u32::from(character));
        } else {
            out.push(character);
        }
    }
    out
}

pub fn rope_line(rope: &Rope) -> String {
    format!("{}  {}", rope.id, printable(&rope.title))
}

/// It has a column for the state of their copies only if some title is at risk.
pub fn ropes(ropes: &[RopeStatus]) -> String {
    let rows = ropes.iter().map(|RopeStatus { rope, .. }| {
        let created = rope.created_at.strftime("%Y-%m-%d").to_string();
        [
            rope.id.to_string(),
            clock(rope.duration_s),
            size(rope.size_bytes),
            access(rope),
            created,
            rope.title.clone(),
        ]
    });
    if ropes.iter().all(|it| it.risk.is_none()) {
        return table(["ID", "LENGTH", "SIZE", "ACCESS", "CREATED", "TITLE"], rows);
    }
    let marked = rows.zip(ropes).map(|([id, length, size, access, created, title], status)| {
        [id, length, size, access, created, status.risk.map_or("ok", |it| it.name()).into(), title]
    });
    table(["ID", "LENGTH", "SIZE", "ACCESS", "CREATED", "STATE", "TITLE"], marked)
}

pub fn rope(
    RopeStatus { rope, risk, collection, details, original, .. }: &RopeStatus,
    server_url: &str,
) -> String {
    let mut facts = vec![
        ["Id".into(), rope.id.to_string()],
        ["Version".into(), rope.version.to_string()],
        ["Length".into(), clock(rope.duration_s)],
        ["Size".into(), size(rope.size_bytes)],
        ["Replicas".into(), format!("{} of {} wanted", rope.replicas, rope.replicas_wanted)],
        ["Access".into(), access(rope)],
        ["Created".into(), rope.created_at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()],
        ["Watch".into(), format!("{server_url}/watch/{}", rope.id)],
        ["MP4".into(), format!("{server_url}/play/{}.mp4", rope.id)],
    ];
    facts.extend(collection.map(|id| ["Collection".into(), id.to_string()]));
    facts.extend(details.description.lines().map(|line| ["Description".into(), line.into()]));
    facts.extend((!details.tags.is_empty()).then(|| ["Tags".into(), details.tags.join(", ")]));
    facts.extend(details.recorded_on.map(|day| ["Recorded".into(), day.to_string()]));
    facts.extend(details.fields.iter().map(|(name, value)| ["Field".into(), format!("{name}: {value}")]));
    facts.extend(
        original.iter().map(|it| ["Original".into(), format!("{} ({})", it.name, size(it.size_bytes))]),
    );
    facts.extend(risk.map(|risk| ["State".into(), risk.name().into()]));
    facts.extend(rope.recording.then(|| ["Recording".into(), "under way".into()]));
    facts.extend(rope.interrupted.then(|| ["Recording".into(), "interrupted".into()]));
    facts.extend(
        (rope.silence_saved_bytes > 0).then(|| ["Silence saved".into(), size(rope.silence_saved_bytes)]),
    );
    facts.extend(rope.left_out.iter().map(|sentence| ["Left out".into(), sentence.clone()]));
    let tracks =
        table(["TRACK", "MEDIUM", "CODEC", "LENGTH", "BITRATE", "FORMAT"], rope.tracks.iter().map(track));
    format!("{}\n\n{tracks}", table(["Title", &rope.title], facts))
}

fn track(track: &Track) -> [String; 6] {
    let format = [
        track.width.zip(track.height).map(|(width, height)| format!("{width}x{height}")),
        track.rotation_degrees.filter(|&degrees| degrees != 0).map(|degrees| format!("turned {degrees}°")),
        track.sample_rate_hz.map(|rate| format!("{rate} Hz")),
        track.channels.map(|channels| format!("{channels} ch")),
        track.language.clone(),
    ];
    let format = format.into_iter().flatten().collect::<Vec<_>>().join(", ");
    let (id, medium) = (track.id.to_string(), track.medium.to_string());
    [id, medium, track.codec.clone(), clock(track.duration_s), bitrate(track.bitrate_bps), format]
}

pub fn disks(disks: &[DiskDetails]) -> String {
    let rows = disks.iter().map(|DiskDetails { status: disk, condition, .. }| {
        let unwritable = || condition.write_fault.as_ref().map(|_| "read-only".into());
        let assumed = if condition.measurement_warning.is_some() { " (assumed)" } else { "" };
        [
            disk.id.to_string(),
            // Enough to find the node by in `status`.
            format!("{:.6}", disk.node),
            disk.path.clone(),
            disk.device.clone(),
            size(disk.stored_bytes),
            format!("{} of {}", size(disk.free_bytes), size(disk.capacity_bytes)),
            format!("{:.0}%", disk.headroom * 100.0),
            disk.sessions.to_string(),
            format!(
                "{} MB/s, {:.1} ms{assumed}",
                disk.transfer_bytes_per_s / 1_000_000,
                disk.positioning_s * 1e3
            ),
            disk.fault.clone().or_else(unwritable).unwrap_or_else(|| service(disk.draining)),
        ]
    });
    table(
        ["DISK", "NODE", "PATH", "DEVICE", "STORED", "FREE", "HEADROOM", "SESSIONS", "SPEED", "STATE"],
        rows,
    )
}

pub fn settings(settings: &Settings) -> String {
    let switch = |on| if on { "on" } else { "off" }.into();
    let rows = [
        ["reserve".into(), reserve(settings.reserve)],
        ["login-attempts".into(), settings.login_attempts.to_string()],
        ["login-attempts-per-address".into(), settings.login_attempts_per_address.to_string()],
        ["login-lifetime-s".into(), settings.login_lifetime_s.to_string()],
        ["audit-entries".into(), settings.audit_entries.to_string()],
        ["metrics-open-to".into(), super::access::word(settings.metrics_open_to)],
        ["repair-grace-s".into(), settings.repair_grace_s.to_string()],
        ["scrub-interval-s".into(), settings.scrub_interval_s.to_string()],
        ["rebalance".into(), switch(settings.rebalance)],
        ["extra-replicas".into(), switch(settings.extra_replicas)],
        ["extra-replica-hold-s".into(), settings.extra_replica_hold_s.to_string()],
        ["sessions-per-user".into(), settings.sessions_per_user.to_string()],
        ["sessions-per-address".into(), settings.sessions_per_address.to_string()],
        ["ticket-idle-s".into(), settings.ticket_idle_s.to_string()],
        ["version-keep-s".into(), settings.version_keep_s.to_string()],
    ];
    table(["replicas", &settings.replicas.to_string()], rows)
}

pub fn draining(id: impl std::fmt::Display, cancelled: bool) -> String {
    match cancelled {
        true => format!("Stopped draining {id}"),
        false => format!("Draining {id}; `ropewalk status` shows how far it is"),
    }
}

pub fn reserve(reserve: ReserveSetting) -> String {
    format!("{reserve:?}").to_lowercase()
}

pub fn service(draining: bool) -> String {
    if draining { "draining" } else { "working" }.into()
}

/// Aligned columns. Every cell is made printable, since any may come from outside.
pub fn table<const N: usize>(first: [&str; N], rest: impl IntoIterator<Item = [String; N]>) -> String {
    let rest = rest.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = std::iter::once(first.map(printable)).chain(rest).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..N - 1).map(width).collect();
    let lines = rows.iter().map(|row| {
        let padded: String =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        (padded + &row[N - 1]).trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn access(rope: &Rope) -> String {
    if rope.public { "public" } else { "private" }.into()
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

pub fn clock(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    format!("{}:{:02}:{:02}", whole / 3600, whole / 60 % 60, whole % 60)
}

pub fn bitrate(bps: u64) -> String {
    match bps {
        ..1_000_000 => format!("{} kbit/s", bps / 1000),
        1_000_000..1_000_000_000 => format!("{:.1} Mbit/s", bps as f64 / 1e6),
        _ => format!("{:.1} Gbit/s", bps as f64 / 1e9),
    }
}
