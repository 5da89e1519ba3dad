use std::io::Write;
use std::process::{Child, Command, Stdio};

use super::*;

fn launch(dir: &Path, settings: &str) -> Child {
    fs::write(dir.join("servent.toml"), settings).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_hitgate-testbed"));
    command.args(["servent", "--config"]).arg(dir.join("servent.toml"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

#[test]
fn a_person_searches_downloads_and_lists() {
    let dirs = [folder_with_a_file(), folder()];
    let (origin, _) = start(settings(dirs[0].path(), &[]));
    let mut servent =
        launch(dirs[1].path(), &format!("listen = '127.0.0.1:0'\nneighbors = ['{}']", origin.address()));
    assert!(eventually(LAB_TIMEOUT, || origin.links() == 1));
    let typed =
        format!("search notes\ndownload 0\ndownload 1\nmodify {NAME}\nrefresh {NAME}\nlist\n\x1B[2J\nquit\n");
    servent.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let done = servent.wait_with_output().unwrap();
    let said = String::from_utf8(done.stdout).unwrap();
    for wanted in [
        " yes |",
        "Error: the last search has no result 0",
        "field notes.txt is downloaded: valid",
        "Error: field notes.txt is not one of your own files",
        "field notes.txt is at version 1",
        "| 300 s | valid |",
        r"there is no command `\u{1b}[2J`",
    ] {
        assert!(done.status.success() && said.contains(wanted), "{wanted:?} is not in:\n{said}");
    }
}

#[test]
fn bad_settings_name_the_file_and_the_cure() {
    for (line, wanted) in [
        ("puhs = true", "unknown field `puhs`"),
        ("ttr = 'soon'", "give a duration"),
        ("ttr = '10ms'", "give whole seconds"),
        ("ttl = 0", "give 1 to 16"),
    ] {
        let dir = folder();
        let done = launch(dir.path(), &format!("listen = '127.0.0.1:0'\n{line}")).wait_with_output().unwrap();
        let said = String::from_utf8(done.stderr).unwrap();
        assert!(!done.status.success() && said.contains("servent.toml") && said.contains(wanted), "{said}");
    }
}
