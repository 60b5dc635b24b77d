// Play, pause and scrub through time, for a report and for a recording.

const SPEEDS = [0.5, 1, 2, 4, 8, 30, 120, 600];

class Player {
  /** `onTime(t)` shows an instant and `clockText(t)` names it. Times are in seconds. */
  constructor({ start, end, step, speed, onTime, clockText }) {
    Object.assign(this, { start, end, step, onTime, clockText, time: start, playing: false });
    byId("player").hidden = false;
    Object.assign(byId("scrub"), { min: 0, max: Math.ceil((end - start) / step - 1e-6), step: 1 });
    byId("scrub").oninput = (event) => {
      this.play(false);
      this.seek(start + event.target.valueAsNumber * step);
    };
    byId("speed").append(...SPEEDS.map((n) => new Option(`${n}×`, n, false, n === speed)));
    byId("play").onclick = () => this.play(!this.playing);
    addEventListener("keydown", (event) => this.onKey(event));
  }

  onKey(event) {
    if (event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select")) return;
    const steps = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (steps) {
      this.play(false);
      this.seek(this.start + (byId("scrub").valueAsNumber + steps) * this.step);
    } else if (event.key === " " && !event.target.matches("button")) {
      this.play(!this.playing);
    } else {
      return;
    }
    event.preventDefault();
  }

  seek(time) {
    this.time = clamp(time, this.start, this.end);
    byId("scrub").value = Math.floor((this.time - this.start) / this.step + 1e-3);
    setText(byId("clock"), this.clockText(this.time));
    this.onTime(this.time);
  }

  play(playing) {
    this.playing = playing;
    setText(byId("play"), playing ? "Pause" : "Play");
    cancelAnimationFrame(this.request);
    if (!playing) return;
    if (this.time >= this.end) this.seek(this.start);
    let before;
    const advance = (now) => {
      // A hidden tab gets no frames, and should come back where it left off.
      const elapsed = Math.min((now - (before ?? now)) / 1000, 0.5);
      before = now;
      this.seek(this.time + elapsed * byId("speed").value);
      if (this.time < this.end) this.request = requestAnimationFrame(advance);
      else this.play(false);
    };
    this.request = requestAnimationFrame(advance);
  }

  /** Chart [time, seconds, height] bars behind the slider, over a row of [time, seconds] marks. */
  chart(bars, colour, marks = []) {
    const canvas = byId("strip");
    keepPainted(canvas, () => {
      const [pen, width, height] = [freshContext(canvas), canvas.clientWidth, canvas.clientHeight];
      const perSecond = width / Math.max(this.end - this.start, this.step);
      const tallest = bars.reduce((most, bar) => Math.max(most, bar[2]), 1);
      const bar = (time, seconds, top, bottom) => {
        const left = (time - this.start) * perSecond;
        pen.fillRect(Math.floor(left), top, Math.ceil(seconds * perSecond + (left % 1)), bottom - top);
      };
      pen.fillStyle = COLOURS[colour];
      for (const [time, seconds, value] of bars) bar(time, seconds, (height - 7) * (1 - (0.9 * value) / tallest), height - 7);
      pen.fillStyle = COLOURS.dead;
      for (const [time, seconds] of marks) bar(time, seconds, height - 5, height);
    });
  }
}
