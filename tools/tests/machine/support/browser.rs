//! Headless Chromium, driven by `fantoccini` through a ChromeDriver on the loopback interface.

use anyhow::{Context, Result, bail, ensure};
use fantoccini::actions::{InputSource, KeyAction, KeyActions, MouseActions, PointerAction};
use fantoccini::actions::{MOUSE_BUTTON_LEFT, WheelAction, WheelActions};
use fantoccini::wd::WebDriverCompatibleCommand;
use fantoccini::{Client, ClientBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::{Value, json};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};
use tokio::runtime::{self, Runtime};
use url::Url;
use vs2mp::host::{Cleaner, TemporaryFolder};

const PATIENCE: Duration = Duration::from_secs(90);
/// With the pipe, Chromium opens no port of its own, and ends when ChromeDriver does.
const FLAGS: &str = "--headless --remote-debugging-pipe --window-size=1280,900 --disable-gpu \
    --disable-quic --no-first-run --disable-background-networking --disable-component-update \
    --disable-sync --disable-dev-shm-usage --disable-smooth-scrolling";

/// A place in the window, in pixels from its left and its top.
pub type Point = [f64; 2];

/// A browser with one page open.
pub struct Browser {
    client: Client,
    runtime: Runtime,
    _driver: Driver,
}

/// ChromeDriver's process. It and its browser are killed however this process ends.
struct Driver {
    process: Child,
    cleaner: Option<Cleaner>,
    /// For the browser's profile and temporary files.
    _folder: TemporaryFolder,
}

impl Driver {
    /// Gives its address too. It chooses a free port, and listens only on the loopback interface.
    fn start() -> Result<(Self, String)> {
        let folder = TemporaryFolder::new()?;
        let mut command = Command::new(program("VS2MP_CHROMEDRIVER", &["chromedriver"])?);
        command.arg("--port=0").env("TMPDIR", folder.path());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
        let cleaner = Some(Cleaner::killing(&mut command)?);
        let mut process = command.spawn().context("cannot run ChromeDriver")?;
        let mut output = BufReader::new(process.stdout.take().expect("it is piped"));
        let driver = Self { process, cleaner, _folder: folder };

        let port_in = |line: String| {
            let (_, port) = line.split_once("started successfully on port ")?;
            port.trim_end_matches('.').parse::<u16>().ok()
        };
        let port = (&mut output).lines().map_while(Result::ok).find_map(port_in);
        let port = port.context("ChromeDriver has ended without naming its port")?;
        thread::spawn(move || io::copy(&mut output, &mut io::sink()));
        Ok((driver, format!("http://127.0.0.1:{port}")))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        drop(self.cleaner.take());
        let _ = self.process.wait();
    }
}

impl Browser {
    pub fn open(file: &Path) -> Result<Self> {
        let mut flags: Vec<_> = FLAGS.split_whitespace().collect();
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        // Fedora has a name of its own for Chromium.
        let chromium = program("VS2MP_CHROMIUM", &["chromium", "chromium-browser"])?;
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities(serde_json::from_value(json!({
            "goog:chromeOptions": {"binary": chromium, "args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE", "performance": "ALL"},
            "timeouts": {"script": PATIENCE.as_millis() as u64},
        }))?);

        let (driver, address) = Driver::start()?;
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let client = finish(&runtime, builder.connect(&address))?;
        let browser = Self { client, runtime, _driver: driver };
        let page = Url::from_file_path(file).ok().context("the page's path is not absolute")?;
        finish(&browser.runtime, browser.client.goto(page.as_str()))?;
        Ok(browser)
    }

    /// Runs a script, once the page has dealt with earlier input and drawn itself.
    pub fn evaluate(&mut self, script: &str) -> Result<Value> {
        const FRAMES: &str = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))";
        finish(&self.runtime, self.client.execute_async(FRAMES, Vec::new()))?;
        let value = self.client.execute("return eval(arguments[0])", vec![script.into()]);
        finish(&self.runtime, value).with_context(|| script.to_owned())
    }

    pub fn text(&mut self, selector: &str) -> Result<String> {
        let text = self.evaluate(&format!("document.querySelector('{selector}').textContent"))?;
        Ok(text.as_str().unwrap_or_default().to_owned())
    }

    pub fn point_at(&mut self, place: Point) -> Result<()> {
        self.use_mouse([move_to(place)])
    }

    pub fn drag(&mut self, from: Point, to: Point) -> Result<()> {
        let button = MOUSE_BUTTON_LEFT;
        let [press, release] = [PointerAction::Down { button }, PointerAction::Up { button }];
        self.use_mouse([move_to(from), press, move_to(to), release])
    }

    fn use_mouse(&mut self, steps: impl IntoIterator<Item = PointerAction>) -> Result<()> {
        let actions = steps.into_iter().fold(MouseActions::new("mouse".into()), MouseActions::then);
        finish(&self.runtime, self.client.perform_actions(actions))
    }

    pub fn turn_wheel(&mut self, [x, y]: Point, pixels: i64) -> Result<()> {
        let [x, y] = [x as i64, y as i64];
        let mut wheel = WheelActions::new("wheel".into());
        wheel.push(WheelAction::Scroll { duration: None, x, y, delta_x: 0, delta_y: pixels });
        finish(&self.runtime, self.client.perform_actions(wheel))
    }

    pub fn press(&mut self, key: impl Into<char>) -> Result<()> {
        let value = key.into();
        let keys = KeyActions::new("keyboard".into());
        let keys = keys.then(KeyAction::Down { value }).then(KeyAction::Up { value });
        finish(&self.runtime, self.client.perform_actions(keys))
    }

    /// Fails if the page had an error, or asked for any file but itself.
    pub fn close(self) -> Result<()> {
        if let Some(error) = self.log("browser")?.first() {
            bail!("the page had an error: {error}");
        }
        let page = finish(&self.runtime, self.client.current_url())?;
        let mut requests = Vec::new();
        for entry in self.log("performance")? {
            let entry: Value = serde_json::from_str(&entry)?;
            let event = &entry["message"];
            let is_a_request = event["method"] == "Network.requestWillBeSent";
            if is_a_request && event["params"]["documentURL"] == page.as_str() {
                requests.push(event["params"]["request"]["url"].clone());
            }
        }
        ensure!(requests == [page.as_str()], "the page asked for {requests:?}");
        Ok(())
    }

    /// The messages in one of ChromeDriver's logs.
    fn log(&self, name: &'static str) -> Result<Vec<String>> {
        let log = finish(&self.runtime, self.client.issue_cmd(ReadLog(name)))?;
        let entries = log.as_array().context("the log is not a list")?;
        Ok(entries.iter().filter_map(|it| it["message"].as_str()).map(String::from).collect())
    }
}

/// ChromeDriver's own command for that, which is not in the WebDriver standard.
#[derive(Debug)]
struct ReadLog(&'static str);

impl WebDriverCompatibleCommand for ReadLog {
    fn endpoint(&self, driver: &Url, session: Option<&str>) -> Result<Url, url::ParseError> {
        driver.join(&format!("session/{}/se/log", session.unwrap_or_default()))
    }

    fn method_and_body(&self, _: &Url) -> (http::Method, Option<String>) {
        (http::Method::POST, Some(json!({"type": self.0}).to_string()))
    }
}

fn move_to([x, y]: Point) -> PointerAction {
    PointerAction::MoveTo { duration: Some(Duration::ZERO), x, y }
}

/// Waits for the answer to a command.
fn finish<T, E>(runtime: &Runtime, command: impl Future<Output = Result<T, E>>) -> Result<T>
where
    anyhow::Error: From<E>,
{
    let answer = runtime.block_on(async { tokio::time::timeout(PATIENCE, command).await });
    Ok(answer.context("Chromium does not answer")??)
}

/// The program that `variable` names, or else the first of `names` that is on PATH.
fn program(variable: &str, names: &[&str]) -> Result<PathBuf> {
    let chosen = env::var(variable).ok();
    let names = chosen.as_deref().map_or(names.to_vec(), |chosen| vec![chosen]);
    let folders: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let mut places = names.iter().flat_map(|name| folders.iter().map(move |it| it.join(name)));
    places.find(|place| place.is_file()).with_context(|| format!("{} is missing", names[0]))
}
