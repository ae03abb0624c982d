// A screen and a sound card of the test's own, and a recording of both.

import { type ChildProcess, spawn, type SpawnOptions } from "node:child_process";
import { once } from "node:events";
import { chmodSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Readable } from "node:stream";

import { expect } from "@playwright/test";

export const SCREEN = { width: 800, height: 600 };
const NOBODY = 65534;

export class Desktop {
  readonly folder = mkdtempSync(join(tmpdir(), "ropewalk-desktop-"));
  readonly env = { PATH: process.env.PATH ?? "", HOME: this.folder, DISPLAY: "", PULSE_SERVER: "" };
  private readonly children: ChildProcess[] = [];

  async open(): Promise<void> {
    // VLC runs as another user if the test runs as root.
    chmodSync(this.folder, 0o711);
    const screen = this.start(
      "Xvfb",
      `-displayfd 3 -nolisten tcp -screen 0 ${SCREEN.width}x${SCREEN.height}x24`,
      {
        stdio: ["ignore", "ignore", "ignore", "pipe"],
      },
    );
    this.env.DISPLAY = `:${String((await once(screen.stdio[3] as Readable, "data"))[0]).trim()}`;
    const socket = join(this.folder, "sound");
    const modules = [
      `module-native-protocol-unix socket=${socket} auth-anonymous=1`,
      "module-null-sink rate=48000 norewinds=1",
    ];
    this.start("pulseaudio", [
      "-n",
      "--exit-idle-time=-1",
      "--disable-shm",
      ...modules.flatMap((it) => ["-L", it]),
    ]);
    await expect.poll(() => existsSync(socket)).toBe(true);
    this.env.PULSE_SERVER = `unix:${socket}`;
  }

  /** Starts a program in a process group of its own, which ends with the desktop. */
  start(program: string, words: string | string[], options: SpawnOptions = {}): ChildProcess {
    const user = program === "vlc" && process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
    const all = typeof words === "string" ? words.trim().split(/\s+/) : words;
    const child = spawn(program, all, {
      env: this.env,
      stdio: "ignore",
      detached: true,
      ...user,
      ...options,
    });
    this.children.push(child);
    return child;
  }

  /** Gives a Matroska file of what was shown and heard during `work`, both on the machine's clock. */
  async record(work: () => Promise<void>): Promise<string> {
    const file = join(this.folder, "recording.mkv");
    const recorder = this.start(
      "ffmpeg",
      `-y -v error -copyts -probesize 32 -thread_queue_size 4096 -f x11grab -draw_mouse 0 -framerate 20 -i ${this.env.DISPLAY}
      -probesize 32 -thread_queue_size 4096 -f pulse -fragment_size 3840 -i null.monitor
      -vf scale=iw/2:ih/2:flags=neighbor -fps_mode passthrough -enc_time_base:v 1:1000 -c:v utvideo -c:a pcm_s16le
      -stats_period 0.1 -progress pipe:1 ${file}`,
      { stdio: ["pipe", "pipe", "inherit"] },
    );
    const ended = once(recorder, "exit");
    await once(recorder.stdout?.resume() ?? recorder, "data");
    try {
      await work();
    } finally {
      recorder.stdin?.end("q");
      await ended;
    }
    return file;
  }

  async close(): Promise<void> {
    for (const child of this.children.toReversed()) {
      if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) continue;
      process.kill(-child.pid, child.spawnfile === "Xvfb" ? "SIGTERM" : "SIGKILL");
      await once(child, "exit");
    }
    rmSync(this.folder, { recursive: true, maxRetries: 5 });
  }
}
