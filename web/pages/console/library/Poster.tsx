import { AudioLines, Film } from "lucide-react";
import { useState } from "react";

import { extraUrl, hasMedium, hasRole, type Rope } from "../../common/api";
import { clock } from "../../common/format";

export function Poster({ rope }: { rope: Rope }) {
  const url = extraUrl(rope, "poster.jpg");
  const [broken, setBroken] = useState<string>();
  return (
    <span className="poster">
      {hasRole(rope, "poster") && broken !== url ? (
        <img src={url} alt="" loading="lazy" decoding="async" onError={() => setBroken(url)} />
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
