// The mathematics of the live figures: one step of each coupling on the line, as in
// stickycv/couplings.py. A step takes the proposal means and the size s of the noise, and
// returns the new positions [X′, Y′].
"use strict";

const steps = {
  independent: (mX, mY, s, G, random) => [mX + s * G, mY + s * random.normal()],

  synchronous: (mX, mY, s, G) => [mX + s * G, mY + s * G],

  sticky(mX, mY, s, G, random) {
    const a = (mY - mX) / s;
    const X = mX + s * G;
    const meet = Math.log(random.uniform()) <= a * G - (a * a) / 2;
    return [X, meet ? X : mY - s * G];
  },
};

// Math.random cannot be seeded, and a figure should open the same way each time.
class Random {
  constructor(seed) {
    this.state = Uint32Array.of(seed, 362436069, 521288629, 88675123);
    for (let i = 0; i < 64; i++) this.uniform(); // until nearby seeds have parted
  }

  // Marsaglia's xorshift128. The result is never 0 or 1.
  uniform() {
    const state = this.state;
    const t = state[0] ^ (state[0] << 11);
    state[0] = state[1];
    state[1] = state[2];
    state[2] = state[3];
    state[3] ^= (state[3] >>> 19) ^ t ^ (t >>> 8);
    return (state[3] + 0.5) / 2 ** 32;
  }

  // Box and Muller's transform.
  normal() {
    return Math.sqrt(-2 * Math.log(this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }
}

function average(samples) {
  const n = samples.length;
  const mean = samples.reduce((sum, sample) => sum + sample, 0) / n;
  const squares = samples.reduce((sum, sample) => sum + (sample - mean) ** 2, 0);
  return { mean, stderr: Math.sqrt(squares / (n - 1) / n) };
}

const linspace = (from, to, count) =>
  Array.from({ length: count }, (_, i) => from + ((to - from) * i) / (count - 1));
