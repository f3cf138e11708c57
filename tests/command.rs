//! The `baton` command, as a newcomer meets it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn baton(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_baton"));
    command
        .current_dir(folder)
        .args(arguments.split(' '))
        .stdin(Stdio::null());
    command
}

/// Whether it succeeded, and all that it printed.
fn run(folder: &Path, arguments: &str) -> std::io::Result<(bool, String)> {
    let output = baton(folder, arguments).output()?;
    Ok((
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    ))
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn without_any_set_up_it_prints_a_dsn_and_writes_scrubbed_events() -> Outcome {
    let folder = tempfile::tempdir()?;
    let mut running = Running(
        baton(folder.path(), "run --port 0")
            .env("BATON_ADMIN_LISTEN", "127.0.0.1:0")
            .stdout(Stdio::piped())
            .spawn()?,
    );
    let mut lines = BufReader::new(running.0.stdout.take().ok_or("no output")?)
        .lines()
        .map_while(Result::ok);
    let line = lines.find(|line| line.contains("DSN")).ok_or("no DSN")?;
    let (key, address) = line
        .split_once("http://")
        .and_then(|(_, dsn)| dsn.strip_suffix("/1")?.split_once('@'))
        .ok_or("no DSN")?;

    let mut connection = TcpStream::connect(address)?;
    let mut answer = String::new();
    let body = r#"{"message":"hello","extra":{"password":"hunter2"}}"#;
    write!(
        connection,
        "POST /api/1/store/?sentry_key={key} HTTP/1.0\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )?;
    connection.read_to_string(&mut answer)?;
    assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");

    let read = |_| {
        std::thread::sleep(Duration::from_millis(20));
        std::fs::read_to_string(folder.path().join("baton-data/envelopes.jsonl"))
            .ok()
            .filter(|text| text.ends_with('\n'))
    };
    let written: serde_json::Value =
        serde_json::from_str(&(0..500).find_map(read).ok_or("nothing was written")?)?;
    assert_eq!(
        written["items"][0]["payload"]["extra"]["password"],
        "[Filtered]"
    );
    Ok(())
}

#[test]
fn the_example_folders_are_valid_and_their_cases_pass() -> Outcome {
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let credentials: serde_json::Value =
        serde_json::from_str(&run(&examples, "credentials generate --stdout")?.1)?;
    let variables = [
        ("RELAY_ID", "id"),
        ("RELAY_PUBLIC_KEY", "public_key"),
        ("RELAY_SECRET_KEY", "secret_key"),
    ];
    for name in [
        "sidecar",
        "edge-sentry",
        "edge-bugsink",
        "chain/inner",
        "chain/outer",
        "rule-set",
    ] {
        let mut check = baton(&examples, &format!("-c {name} config check"));
        let output = check
            .envs(
                variables.map(|(name, key)| (name, credentials[key].as_str().unwrap_or_default())),
            )
            .output()?;
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && !complaints.contains(".yml"),
            "{name}: {complaints}"
        );
    }
    let (has_passed, report) = run(&examples, "-c rule-set test")?;
    assert!(
        has_passed && report.ends_with("3 passed, 0 failed\n"),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_folder_from_init_to_a_failing_case() -> Outcome {
    let folder = tempfile::tempdir()?;
    let path = folder.path();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text);
    assert!(run(path, "config init")?.0 && run(path, "config check")?.0);
    assert!(run(path, "credentials show")?.1.contains("  public key: "));
    assert!(
        !run(path, "credentials generate")?.0
            && !run(path, "credentials remove")?.0
            && run(path, "credentials remove --yes")?.0
    );
    assert!(
        run(path, "run")?
            .1
            .contains("managed mode needs credentials")
    );

    std::fs::create_dir(path.join(".relay/rules"))?;
    write(
        ".relay/rules/a.yml",
        "piiConfig:\n  applications:\n    $string: ['@emial']\n",
    )?;
    assert!(
        run(path, "config check")?
            .1
            .contains("a.yml:3: piiConfig.applications.$string: there is no rule \"@emial\"; did you mean `@email`?")
    );
    write(
        ".relay/rules/a.yml",
        "piiConfig:\n  applications:\n    $string: ['@email']\n",
    )?;
    write(
        "event.json",
        r#"{"extra": {"to\u001b[2J": "jo@example.com"}}"#,
    )?;
    assert!(
        run(path, "explain event.json")?
            .1
            .contains("scrubbed     extra.to\u{fffd}[2J: \"jo@example.com\" -> \"[email]\"")
    );
    write(
        ".relay/rules/a.test.yml",
        "- {name: wrong, event: {}, expect: {fate: filtered}}",
    )?;
    let (has_passed, report) = run(path, "test")?;
    assert!(
        !has_passed && report.contains("the fate is \"delivered\", not \"filtered\""),
        "{report}"
    );
    Ok(())
}
