//! The plain text of the WebVTT that a node writes.

/// Each cue's start in milliseconds, and its words on one line without markup.
pub fn cues(file: &str) -> impl Iterator<Item = (u64, String)> {
    file.split("\n\n").filter_map(|block| {
        let mut lines = block.lines().skip_while(|line| !line.contains(" --> "));
        let start_ms = milliseconds(lines.next()?.split_once(" --> ")?.0)?;
        Some((start_ms, plain(&Vec::from_iter(lines).join(" ")))).filter(|cue| !cue.1.is_empty())
    })
}

fn milliseconds(time: &str) -> Option<u64> {
    let (clock, fraction) = time.split_once('.')?;
    let seconds =
        clock.split(':').try_fold(0_u64, |sum, part| sum.checked_mul(60)?.checked_add(part.parse().ok()?))?;
    seconds.checked_mul(1000)?.checked_add(fraction.parse().ok()?)
}

fn plain(text: &str) -> String {
    let mut parts = text.split('<');
    let first = parts.next().unwrap_or_default().to_owned();
    let mut plain = parts.fold(first, |plain, part| plain + part.split_once('>').map_or("", |it| it.1));
    for (escape, character) in
        [("&lt;", "<"), ("&gt;", ">"), ("&nbsp;", " "), ("&lrm;", ""), ("&rlm;", ""), ("&amp;", "&")]
    {
        plain = plain.replace(escape, character);
    }
    plain.trim().into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cue_is_its_start_and_its_words() {
        let file = "WEBVTT\n\nSTYLE\n::cue {}\n\none\n01:02:03.450 --> 01:02:04.000 line:0\n<v Ann>Fish &amp;\n<i>chips</i> &lt;3\n\n";
        assert_eq!(Vec::from_iter(super::cues(file)), [(3_723_450, "Fish & chips <3".into())]);
    }
}
