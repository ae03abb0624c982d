import { AudioLines, Film } from "lucide-react";
import { useState } from "react";

import { extraUrl, hasMedium, hasRole, type Rope } from "../../common/api";
import { clock } from "../../common/format";

export function Poster({ rope }: { rope: Rope }) {
  const url = extraUrl(rope, "poster.jpg");
  // A title that is healed keeps its version, and its poster is worth another try.
  const attempt = `${url} ${rope.risk ?? ""}`;
  const [broken, setBroken] = useState<string>();
  return (
    <span className="poster">
      {hasRole(rope, "poster") && broken !== attempt ? (
        <img src={url} alt="" loading="lazy" decoding="async" onError={() => setBroken(attempt)} />
      ) : hasMedium(rope, "audio") && !hasMedium(rope, "video") ? (
        <AudioLines />
      ) : (
        <Film />
      )}
      <span className={rope.recording ? "length live" : "length"}>
        {rope.recording ? "Live" : clock(rope.duration_s)}
      </span>
    </span>
  );
}
