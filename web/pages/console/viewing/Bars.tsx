interface Props {
  label: string;
  /** Each with the words that it shows under the pointer. */
  bars: { height: number; words: string }[];
  /** What the left end and the right end stand for. */
  ends: [string, string];
}

/** A chart of counts. The cluster's `Chart` is for figures that move as one watches. */
export function Bars({ label, bars, ends }: Props) {
  const highest = bars.reduce((best, bar) => (bar.height > best.height ? bar : best), {
    height: 0,
    words: "none",
  });
  const top = Math.max(1, highest.height);
  return (
    <figure className="bars">
      <figcaption className="row spread">
        {label}
        <span className="muted">At most {highest.height.toLocaleString()}</span>
      </figcaption>
      <svg
        role="img"
        aria-label={`${label}. The highest is ${highest.words}.`}
        viewBox={`0 0 ${bars.length} ${top}`}
        preserveAspectRatio="none"
      >
        {bars.map(({ height, words }, place) => (
          <rect key={place} x={place + 0.08} y={top - height} width={0.84} height={height}>
            <title>{words}</title>
          </rect>
        ))}
      </svg>
      <div className="row spread muted">
        <span>{ends[0]}</span>
        <span>{ends[1]}</span>
      </div>
    </figure>
  );
}
