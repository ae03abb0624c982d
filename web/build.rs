//! Builds the pages with npm and lists the resulting files for `src/lib.rs` to embed.
//!
//! It works on a copy in `OUT_DIR`, so it writes nothing among the sources and two builds never
//! share a `node_modules`.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, io};

/// All that the pages are built from.
const SOURCES: [&str; 4] = ["package.json", LOCK, "vite.config.ts", "pages"];
const LOCK: &str = "package-lock.json";
const NODE_NEEDED: &str =
    "the web pages need npm and Node.js 20.19, or 22.13 or later, from https://nodejs.org";

fn main() -> ExitCode {
    for source in SOURCES {
        println!("cargo::rerun-if-changed={source}");
    }
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let work = out.join("web");
    if work.join("pages").exists() {
        fs::remove_dir_all(work.join("pages"))?;
    }
    for source in SOURCES {
        for file in files_in(Path::new(source))? {
            let copy = work.join(&file);
            fs::create_dir_all(copy.parent().expect("a copy is inside `work`"))?;
            // Not `fs::copy`, which would make the copy of a read-only source read-only.
            fs::write(copy, fs::read(file)?)?;
        }
    }

    // Written last and inside `node_modules`, so an interrupted installation is made again.
    let installed = work.join("node_modules/.installed-lock.json");
    let lock = fs::read(LOCK)?;
    if !fs::read(&installed).is_ok_and(|installed| installed == lock) {
        npm(&work, "ci --omit=dev --ignore-scripts --prefer-offline --no-audit --no-fund")?;
        fs::write(installed, lock)?;
    }
    npm(&work, "run build")?;

    let dist = work.join("dist");
    let mut table = String::new();
    for file in files_in(&dist)? {
        if file.extension().is_some_and(|extension| extension == "gz") {
            continue;
        }
        let name = file.strip_prefix(&dist).expect("it was found in `dist`");
        let content_type = content_type(name)?;
        let gzipped = PathBuf::from(format!("{}.gz", file.display()));
        let gzipped =
            if gzipped.exists() { format!("Some(include_bytes!({gzipped:?}))") } else { "None".into() };
        table += &format!(
            "File {{ name: {name:?}, content_type: {content_type:?}, body: include_bytes!({file:?}), \
             gzipped: {gzipped} }},\n"
        );
    }
    fs::write(out.join("files.rs"), format!("&[\n{table}]\n"))
}

fn npm(directory: &Path, arguments: &str) -> io::Result<()> {
    // Cargo reads this script's stdout as instructions, so npm's goes to stderr.
    let status =
        Command::new("npm").args(arguments.split(' ')).current_dir(directory).stdout(io::stderr()).status();
    match status {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(io::Error::other(format!("`npm {arguments}` failed ({status}); {NODE_NEEDED}"))),
        Err(error) => Err(io::Error::other(format!("cannot run npm: {error}; {NODE_NEEDED}"))),
    }
}

/// The file at `path`, or every file below it in order of name.
fn files_in(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        files.extend(files_in(&entry?.path())?);
    }
    files.sort();
    Ok(files)
}

fn content_type(name: &Path) -> io::Result<&'static str> {
    match name.extension().and_then(|extension| extension.to_str()) {
        Some("html") => Ok("text/html; charset=utf-8"),
        Some("js") => Ok("text/javascript; charset=utf-8"),
        Some("css") => Ok("text/css; charset=utf-8"),
        Some("svg") => Ok("image/svg+xml"),
        Some("woff2") => Ok("font/woff2"),
        _ => {
            Err(io::Error::other(format!("{} has no content type; add one to web/build.rs", name.display())))
        }
    }
}
