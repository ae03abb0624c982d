//! Files made by ffmpeg go through the demuxer, strands, the MP4 and CMAF, and ffmpeg judges the result.

mod crafted;
mod gathering;
mod heads;
mod layout;
mod mutation;
mod playlists;
mod recordings;
mod refusals;
mod renditions;
mod round_trip;
mod seams;
mod segments;
mod selections;
mod subtitles;
mod support;
mod text_tracks;
