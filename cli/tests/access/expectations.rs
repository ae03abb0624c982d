//! Who may call which route. A new route needs one line in [`ROUTES`].

use Rule::*;

/// Each route of the description, its rule, and a JSON body or a `?query` that it accepts. `ROPE`
/// and `COLLECTION` stand for ids, and `NOTHING` says that it finds nothing.
pub const ROUTES: &[(&str, Rule, &str)] = &[
    ("GET /healthz", Open, ""),
    ("GET /readyz", Open, ""),
    // From loopback. Another test has the other addresses.
    ("GET /metrics", Open, ""),
    ("GET /metrics/targets", Open, ""),
    ("GET /api/v1/openapi.json", Open, ""),
    ("POST /api/v1/login", Open, r#"{"name": "viewer", "password": "correct horse"}"#),
    ("POST /api/v1/logout", Anyone, ""),
    ("GET /api/v1/me", Known, ""),
    ("POST /api/v1/me/password", Account, r#"{"current_password": "correct horse", "new_password": "x"}"#),
    ("GET /api/v1/tokens", Account, ""),
    ("POST /api/v1/tokens", Account, r#"{"name": "t"}"#),
    ("DELETE /api/v1/tokens/{id}", OwnToken, ""),
    ("GET /api/v1/users", Admin, ""),
    ("POST /api/v1/users", Admin, ""),
    ("GET /api/v1/users/{name}", Admin, ""),
    ("PATCH /api/v1/users/{name}", Admin, ""),
    ("DELETE /api/v1/users/{name}", Admin, ""),
    ("GET /api/v1/groups", Editor, ""),
    ("POST /api/v1/groups", Admin, ""),
    ("DELETE /api/v1/groups/{name}", Admin, ""),
    ("PUT /api/v1/groups/{name}/members/{user}", Admin, ""),
    ("DELETE /api/v1/groups/{name}/members/{user}", Admin, ""),
    ("GET /api/v1/audit", Admin, ""),
    ("GET /api/v1/signing-keys", EditorAccount, ""),
    ("POST /api/v1/signing-keys", EditorAccount, r#"{"name": "k"}"#),
    ("DELETE /api/v1/signing-keys/{id}", OwnToken, ""),
    ("GET /api/v1/sso", Open, ""),
    ("GET /api/v1/sso/login", Open, "?moved=perhaps"),
    ("GET /api/v1/sso/callback", Open, ""),
    ("GET /api/v1/sso/logout", Open, ""),
    ("GET /api/v1/cluster/sso", Admin, "?NOTHING"),
    ("PUT /api/v1/cluster/sso", Admin, ""),
    ("DELETE /api/v1/cluster/sso", Admin, ""),
    ("GET /api/v1/oembed", Open, "?url=http://a/watch/ROPE?share=s"),
    ("GET /api/v1/events", Admin, ""),
    ("GET /api/v1/webhooks", Admin, ""),
    ("POST /api/v1/webhooks", Admin, ""),
    ("GET /api/v1/webhooks/{id}", Admin, ""),
    ("DELETE /api/v1/webhooks/{id}", Admin, ""),
    ("GET /api/v1/webhooks/{id}/deliveries", Admin, ""),
    ("POST /api/v1/webhooks/{id}/deliveries/{event}/resend", Admin, ""),
    ("GET /api/v1/ropes/{id}/viewing", Edit, ""),
    ("GET /api/v1/ropes/{id}/viewing.csv", Edit, ""),
    ("GET /api/v1/ropes/{id}/viewing/own", Play, ""),
    ("GET /api/v1/collections/{id}/viewing", Edit, ""),
    ("GET /api/v1/collections/{id}/viewing.csv", Edit, ""),
    ("DELETE /api/v1/viewers/{name}", Admin, ""),
    ("GET /api/v1/sessions", Admin, ""),
    ("POST /api/v1/sessions/{id}/watched", OwnSession, "{}"),
    ("GET /api/v1/ropes", User, ""),
    ("POST /api/v1/ropes", Editor, ""),
    ("GET /api/v1/ropes/{id}", Play, ""),
    ("PATCH /api/v1/ropes/{id}", Edit, "{}"),
    ("DELETE /api/v1/ropes/{id}", Edit, ""),
    ("GET /api/v1/ropes/{id}/access", UserPlay, ""),
    ("PATCH /api/v1/ropes/{id}/access", Edit, "{}"),
    ("GET /api/v1/ropes/{id}/shares", Edit, ""),
    ("POST /api/v1/ropes/{id}/shares", Edit, "{}"),
    ("DELETE /api/v1/ropes/{id}/shares/{share}", Edit, ""),
    ("GET /api/v1/ropes/{id}/replicas", Edit, ""),
    ("POST /api/v1/ropes/{id}/subtitles", Edit, "?language=en"),
    ("POST /api/v1/ropes/{id}/ladder", Edit, ""),
    ("PUT /api/v1/ropes/{id}/poster", Edit, ""),
    ("POST /api/v1/ropes/{id}/slides", Edit, "?at_s=1"),
    ("DELETE /api/v1/ropes/{id}/tracks/{track}", Edit, ""),
    ("POST /api/v1/ropes/{id}/edits", Edit, r#"{"op": "substring", "start_s": 0, "end_s": 2}"#),
    ("POST /api/v1/ropes/{id}/revert", Edit, r#"{"version": 1}"#),
    ("GET /api/v1/ropes/{id}/versions", Edit, ""),
    ("GET /api/v1/ropes/{id}/timeline", Edit, ""),
    ("GET /api/v1/ropes/{id}/keyframes", Edit, ""),
    ("GET /api/v1/ropes/{id}/frames", Edit, ""),
    ("GET /api/v1/ropes/{id}/place", Play, "?version=1&at_s=1"),
    ("GET /api/v1/ropes/{id}/sharing", Edit, ""),
    ("GET /api/v1/ropes", Play, "?collection=COLLECTION"),
    ("GET /api/v1/ropes/{id}/neighbours", Play, ""),
    ("POST /api/v1/ropes/{id}/copies", Edit, r#"{"title": "t", "sha256": "0"}"#),
    ("PUT /api/v1/ropes/{id}/file", Edit, ""),
    ("GET /api/v1/ropes/{id}/original", Edit, ""),
    ("DELETE /api/v1/ropes/{id}/original", Edit, ""),
    ("GET /api/v1/ropes/{id}/sidecars/{suffix}", Edit, ""),
    ("PUT /api/v1/ropes/{id}/sidecars/{suffix}", Edit, ""),
    ("DELETE /api/v1/ropes/{id}/sidecars/{suffix}", Edit, ""),
    ("POST /api/v1/ropes/{id}/trash", Edit, ""),
    ("POST /api/v1/ropes/{id}/restore", Edit, ""),
    ("GET /api/v1/collections", User, ""),
    ("GET /api/v1/collections", Play, "?parent=COLLECTION"),
    ("GET /api/v1/collections", Play, "?under=COLLECTION"),
    ("POST /api/v1/collections", Editor, r#"{"name": "n"}"#),
    ("GET /api/v1/collections/{id}", Play, ""),
    ("PATCH /api/v1/collections/{id}", Edit, "{}"),
    ("DELETE /api/v1/collections/{id}", Edit, ""),
    ("GET /api/v1/collections/{id}/order", Edit, ""),
    ("PUT /api/v1/collections/{id}/order", Edit, "{}"),
    ("PUT /api/v1/collections/{id}/ropes/{rope}", Edit, ""),
    ("DELETE /api/v1/collections/{id}/ropes/{rope}", Edit, ""),
    ("GET /api/v1/collections/{id}/access", UserPlay, ""),
    ("PATCH /api/v1/collections/{id}/access", Edit, "{}"),
    ("GET /api/v1/collections/{id}/shares", Edit, ""),
    ("POST /api/v1/collections/{id}/shares", Edit, "{}"),
    ("DELETE /api/v1/collections/{id}/shares/{share}", Edit, ""),
    ("POST /api/v1/collections/{id}/trash", Edit, ""),
    ("POST /api/v1/collections/{id}/restore", Edit, ""),
    ("GET /api/v1/search", User, "?q=a"),
    ("GET /api/v1/files", Editor, "?sha256=0"),
    ("GET /api/v1/files", EditorEdit, "?under=COLLECTION"),
    ("GET /api/v1/trash", Editor, ""),
    ("DELETE /api/v1/trash/{id}", Trashed, ""),
    ("OPTIONS /api/v1/uploads", Open, ""),
    ("GET /api/v1/uploads", Editor, "?fingerprint=f"),
    ("POST /api/v1/uploads", Editor, ""),
    ("GET /api/v1/uploads/{id}", OwnWork, ""),
    ("HEAD /api/v1/uploads/{id}", OwnWork, ""),
    ("PATCH /api/v1/uploads/{id}", OwnWork, ""),
    ("POST /api/v1/uploads/{id}", OwnWork, ""),
    ("DELETE /api/v1/uploads/{id}", OwnWork, ""),
    ("GET /api/v1/jobs", User, ""),
    ("GET /api/v1/jobs/{id}", OwnJob, ""),
    ("DELETE /api/v1/jobs/{id}", OwnWork, ""),
    ("GET /api/v1/recordings", Editor, ""),
    ("POST /api/v1/recordings", Editor, r#"{"max_bitrate_bps": 100000}"#),
    ("GET /api/v1/recordings/{id}", OwnWork, ""),
    ("POST /api/v1/recordings/{id}/commands", OwnWork, r#"{"op": "resume"}"#),
    ("DELETE /api/v1/recordings/{id}", OwnWork, ""),
    ("POST /api/v1/sessions", Play, r#"{"rope": "ROPE"}"#),
    ("GET /api/v1/sessions/{id}", OwnSession, ""),
    ("POST /api/v1/sessions/{id}/commands", OwnSession, r#"{"op": "renew"}"#),
    ("DELETE /api/v1/sessions/{id}", OwnSession, ""),
    ("GET /play/{id}.mp4", Play, ""),
    ("GET /play/{id}.m3u8", Play, ""),
    ("GET /play/{id}.mpd", Play, ""),
    ("GET /play/{id}/{file}", Play, ""),
    ("GET /play/{id}/slides.json", Play, ""),
    ("GET /api/v1/cluster", Admin, ""),
    ("GET /api/v1/cluster/at-risk", Admin, ""),
    ("GET /api/v1/cluster/settings", Admin, ""),
    ("PATCH /api/v1/cluster/settings", Admin, ""),
    ("GET /api/v1/cluster/version", Admin, ""),
    ("POST /api/v1/cluster/upgrade", Admin, ""),
    ("POST /api/v1/cluster/invitations", Admin, ""),
    ("POST /api/v1/cluster/backups", Admin, ""),
    ("POST /api/v1/cluster/leader", Admin, ""),
    ("DELETE /api/v1/cluster/coordinators/{id}", Admin, ""),
    ("GET /api/v1/cluster/disks", Admin, ""),
    ("POST /api/v1/cluster/disks", Admin, ""),
    ("DELETE /api/v1/cluster/disks/{id}", Admin, ""),
    ("POST /api/v1/cluster/disks/{id}/drain", Admin, ""),
    ("DELETE /api/v1/cluster/disks/{id}/drain", Admin, ""),
    ("POST /api/v1/cluster/disks/{id}/scrub", Admin, ""),
    ("DELETE /api/v1/cluster/nodes/{id}", Admin, ""),
    ("POST /api/v1/cluster/nodes/{id}/drain", Admin, ""),
    ("DELETE /api/v1/cluster/nodes/{id}/drain", Admin, ""),
];

/// The routes outside the API, by the start of their path, and what they answer to anyone who has no
/// secret of theirs. Tokens count for nothing there.
pub const UNDESCRIBED: &[(&str, u16)] =
    &[("/internal/", 503), ("/stream/", 403), ("/cdn/", 404), ("/push/", 404), ("/assets/", 200)];

/// Fixed files, which hold nothing of the library.
pub const PAGES: &[&str] = &[
    "/",
    "/edit/{id}",
    "/cluster",
    "/people",
    "/sites",
    "/viewers",
    "/account",
    "/reference",
    "/watch/{id}",
    "/embed/{id}",
    "/watch/collection/{id}",
    "/embed/collection/{id}",
    "/trash",
    "/icon.svg",
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rule {
    /// Looks at no token.
    Open,
    Anyone,
    Known,
    User,
    /// Needs a token whose scope is `full`.
    Account,
    Editor,
    /// Both of the last two.
    EditorAccount,
    Admin,
    Play,
    /// The same, but not by a share link.
    UserPlay,
    Edit,
    /// The same, but any viewer is refused for their role.
    EditorEdit,
    /// What is in the trash is hidden from those who may only play it.
    Trashed,
    /// These four are about something that `creator` made.
    OwnToken,
    OwnJob,
    OwnWork,
    OwnSession,
}

/// The call gets past access control.
pub const YES: u16 = 0;

/// The rope, like the collection, is private and `creator`'s.
/// `link` has a share link to it. `player` is a viewer on its edit
/// list, `peer` an editor on its play list, and `partner` an editor in a group on its edit list. The
/// last four are an admin's tokens, by scope.
#[rustfmt::skip]
pub const CALLERS: [&str; 13] =
    ["nobody", "link", "wrong", "viewer", "player", "editor", "peer", "partner", "creator", "metrics", "play", "edit", "full"];

impl Rule {
    /// The status for each of the [`CALLERS`].
    #[rustfmt::skip]
    pub fn statuses(self) -> [u16; 13] {
        match self {
            Open =>       [YES, YES, YES, YES, YES, YES, YES, YES, YES, YES, YES, YES, YES],
            Anyone =>     [YES, YES, 401, YES, YES, YES, YES, YES, YES, 403, 403, YES, YES],
            Known =>      [401, 401, 401, YES, YES, YES, YES, YES, YES, YES, YES, YES, YES],
            User =>       [401, 401, 401, YES, YES, YES, YES, YES, YES, 403, YES, YES, YES],
            Account =>    [401, 401, 401, YES, YES, YES, YES, YES, YES, 403, 403, 403, YES],
            Editor =>     [401, 401, 401, 403, 403, YES, YES, YES, YES, 403, 403, YES, YES],
            EditorAccount => [401, 401, 401, 403, 403, YES, YES, YES, YES, 403, 403, 403, YES],
            Admin =>      [401, 401, 401, 403, 403, 403, 403, 403, 403, 403, 403, 403, YES],
            Play =>       [404, YES, 401, 404, YES, 404, YES, YES, YES, 404, YES, YES, YES],
            UserPlay =>   [401, 401, 401, 404, YES, 404, YES, YES, YES, 403, YES, YES, YES],
            Edit =>       [401, 401, 401, 404, 403, 404, 403, YES, YES, 403, 403, YES, YES],
            EditorEdit => [401, 401, 401, 403, 403, 404, 403, YES, YES, 403, 403, YES, YES],
            Trashed =>    [401, 401, 401, 403, 403, 404, 404, YES, YES, 403, 403, YES, YES],
            OwnToken =>   [401, 401, 401, 404, 404, 404, 404, 404, YES, 403, 403, 403, YES],
            OwnJob =>     [401, 401, 401, 404, 404, 404, 404, 404, YES, 403, YES, YES, YES],
            OwnWork =>    [401, 401, 401, 403, 403, 404, 404, 404, YES, 403, 403, YES, YES],
            OwnSession => [404, 404, 401, 404, 404, 404, 404, 404, YES, 404, YES, YES, YES],
        }
    }
}
