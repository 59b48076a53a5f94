//! Headless Chromium, driven through its debugging protocol on a pipe.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, thread};

const PATIENCE: Duration = Duration::from_secs(90);
const FLAGS: &str = "--headless --remote-debugging-pipe --window-size=1280,900 --disable-gpu \
    --disable-quic --no-first-run --disable-background-networking --disable-component-update \
    --disable-sync --disable-dev-shm-usage";

/// A browser with one page open. It ends when its pipe is closed.
pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    events: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn open(file: &Path) -> Result<Self> {
        let profile = tempfile::tempdir()?;
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#]);
        command.arg(env::var_os("VS2MP_CHROMIUM").unwrap_or(usual_name().into()));
        command.args(FLAGS.split_whitespace());
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = child.stdout.take().expect("it is piped");
        let (sender, messages) = mpsc::channel();
        thread::spawn(move || {
            let texts = BufReader::new(output).split(0).map_while(Result::ok);
            texts
                .filter_map(|text| serde_json::from_slice(&text).ok())
                .try_for_each(|it| sender.send(it))
        });
        let mut browser = Self {
            child,
            messages,
            session: None,
            calls: 0,
            events: Vec::new(),
            _profile: profile,
        };

        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))?;
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", attach)?["sessionId"].take());
        for domain in ["Runtime", "Network", "Log", "Page"] {
            browser.call(&format!("{domain}.enable"), json!({}))?;
        }
        browser.call("Page.setLifecycleEventsEnabled", json!({"enabled": true}))?;
        let page =
            browser.call("Page.navigate", json!({"url": format!("file://{}", file.display())}))?;
        let is_loaded = |event: &Value| {
            event["params"]["name"] == "load" && event["params"]["loaderId"] == page["loaderId"]
        };
        while !browser.events.iter().any(is_loaded) {
            let event = browser.receive()?;
            browser.events.push(event);
        }
        Ok(browser)
    }

    fn receive(&self) -> Result<Value> {
        self.messages.recv_timeout(PATIENCE).context("Chromium is missing, or does not answer")
    }

    pub fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.child
            .stdin
            .as_mut()
            .expect("it is piped")
            .write_all(format!("{request}\0").as_bytes())?;
        loop {
            let mut message = self.receive()?;
            if message["id"] == self.calls {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }

    /// Runs a script, once the page has dealt with earlier input and drawn itself.
    pub fn evaluate(&mut self, script: &str) -> Result<Value> {
        let frames =
            "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))";
        self.call("Runtime.evaluate", json!({"expression": frames, "awaitPromise": true}))?;
        let mut answer =
            self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}))?;
        ensure!(answer["exceptionDetails"].is_null(), "{script}: {}", answer["exceptionDetails"]);
        Ok(answer["result"]["value"].take())
    }

    pub fn text(&mut self, selector: &str) -> Result<String> {
        let text = self.evaluate(&format!("document.querySelector('{selector}').textContent"))?;
        Ok(text.as_str().unwrap_or_default().to_owned())
    }

    /// Fails if the page had an error, or asked for any file but itself.
    pub fn close(self) -> Result<()> {
        let named =
            |method: &'static str| self.events.iter().filter(move |it| it["method"] == method);
        let logged = named("Log.entryAdded").filter(|it| it["params"]["entry"]["level"] == "error");
        match named("Runtime.exceptionThrown")
            .chain(logged)
            .chain(named("Network.requestWillBeSent").skip(1))
            .next()
        {
            Some(event) => bail!("the page misbehaved: {event}"),
            None => Ok(()),
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.child.stdin = None;
        if super::eventually("Chromium to end", PATIENCE, || {
            !matches!(self.child.try_wait(), Ok(None))
        })
        .is_err()
        {
            let _ = self.child.kill();
        }
    }
}

/// Fedora has a name of its own for Chromium.
fn usual_name() -> &'static str {
    let folders = env::var_os("PATH").unwrap_or_default();
    let has_plain_name = env::split_paths(&folders).any(|folder| folder.join("chromium").exists());
    if has_plain_name { "chromium" } else { "chromium-browser" }
}
