//! An HLS player's fetching: whole segments, one at a time for each of picture and sound.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use url::Url;

use crate::http::{self, Response};

const PLAYLIST_BYTES_MAX: u64 = 16 << 20;

/// One media playlist, on a connection of its own.
pub struct Lane {
    connection: Option<Response>,
    /// Each with the time at which it ends.
    segments: Arc<[(Url, f64)]>,
    fetched: usize,
}

impl Lane {
    /// The lanes of the densest variant of a multivariant playlist, each with its initialisation segment fetched.
    pub async fn open_all(mut multivariant: Response) -> Result<Vec<Self>> {
        let text = text_of(&mut multivariant).await?;
        let urls = choose(&text)?.into_iter().map(|name| multivariant.url.join(name));
        let urls = urls.collect::<Result<Vec<_>, _>>()?;
        futures_util::future::try_join_all(urls.iter().map(Self::open)).await
    }

    async fn open(url: &Url) -> Result<Self> {
        let mut connection = http::get(url, 0).await?.successful().await?;
        let text = text_of(&mut connection).await?;
        let (mut segments, mut end_s) = (Vec::new(), 0.0);
        for line in text.lines() {
            if let Some(map) = line.strip_prefix("#EXT-X-MAP:") {
                connection.fetch_next(&url.join(attribute(map, "URI").context("a map has no URI")?)?).await?;
            } else if let Some(length) = line.strip_prefix("#EXTINF:") {
                end_s += length.split(',').next().unwrap_or_default().parse::<f64>()?;
            } else if is_uri(line) {
                segments.push((url.join(line)?, end_s));
            }
        }
        ensure!(!segments.is_empty(), "the playlist has no segments");
        Ok(Self { connection: Some(connection), segments: segments.into(), fetched: 0 })
    }

    /// The same playlist from the segment that has `time_s`, on a new connection.
    pub fn at(&self, time_s: f64) -> Self {
        let fetched =
            self.segments.partition_point(|segment| segment.1 <= time_s).min(self.segments.len() - 1);
        Self { connection: None, segments: self.segments.clone(), fetched }
    }

    /// Where its segments are.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        self.segments.iter().map(|segment| &segment.0)
    }

    /// How long it plays.
    pub fn duration_s(&self) -> f64 {
        self.segments.last().map_or(0.0, |segment| segment.1)
    }

    /// The time up to which it has been fetched: for ever, once it has ended.
    pub fn fetched_s(&self) -> f64 {
        match self.fetched {
            0 => 0.0,
            all if all == self.segments.len() => f64::INFINITY,
            some => self.segments[some - 1].1,
        }
    }

    /// Fetches the next segment, and gives its size.
    pub async fn fetch(&mut self) -> Result<u64> {
        let (url, _) = self.segments.get(self.fetched).context("the playlist has ended")?;
        let mut connection = self.connection.take();
        let bytes = match &mut connection {
            Some(connection) => connection.fetch_next(url).await?,
            None => {
                let response = connection.insert(http::get(url, 0).await?.successful().await?);
                response.discard(response.end).await.map(|()| response.end)?
            }
        };
        (self.connection, self.fetched) = (connection, self.fetched + 1);
        Ok(bytes)
    }
}

async fn text_of(response: &mut Response) -> Result<String> {
    ensure!(response.remaining() <= PLAYLIST_BYTES_MAX, "the playlist is too long");
    Ok(String::from_utf8(response.read(response.remaining() as usize).await?)?)
}

/// The densest variant's playlist, and that of the first sound that goes with it.
fn choose(multivariant: &str) -> Result<Vec<&str>> {
    let lines: Vec<_> = multivariant.lines().collect();
    let variants =
        lines.windows(2).filter_map(|pair| Some((pair[0].strip_prefix("#EXT-X-STREAM-INF:")?, pair[1])));
    let bandwidth = |variant: &(&str, &str)| attribute(variant.0, "BANDWIDTH")?.parse::<u64>().ok();
    let (attributes, variant) = variants.max_by_key(bandwidth).context("the playlist has no variants")?;
    let group = attribute(attributes, "AUDIO");
    let sound = (lines.iter().filter_map(|line| line.strip_prefix("#EXT-X-MEDIA:")))
        .find(|media| attribute(media, "TYPE") == Some("AUDIO") && attribute(media, "GROUP-ID") == group)
        .and_then(|media| attribute(media, "URI"));
    Ok([variant].into_iter().chain(sound.filter(|&sound| sound != variant)).collect())
}

fn is_uri(line: &str) -> bool {
    !line.is_empty() && !line.starts_with('#')
}

/// From an attribute list (RFC 8216, 4.2).
fn attribute<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    let mut quoted = false;
    let mut pairs = list.split(|letter| {
        quoted ^= letter == '"';
        letter == ',' && !quoted
    });
    pairs.find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.trim_matches('"')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_densest_variant_is_taken_with_its_own_sound() {
        let playlist = "#EXTM3U\n\
            #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"low\",URI=\"low.m3u8\"\n\
            #EXT-X-MEDIA:TYPE=AUDIO,NAME=\"a,URI=b\",GROUP-ID=\"high\",URI=\"high.m3u8\"\n\
            #EXT-X-STREAM-INF:AVERAGE-BANDWIDTH=5,BANDWIDTH=100,CODECS=\"a,b\",AUDIO=\"high\"\nlarge.m3u8\n\
            #EXT-X-STREAM-INF:BANDWIDTH=90,AUDIO=\"low\"\nsmall.m3u8\n";
        assert_eq!(choose(playlist).unwrap(), ["large.m3u8", "high.m3u8"]);
    }
}
