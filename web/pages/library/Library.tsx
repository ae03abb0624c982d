import { useRef } from "react";

import { Notice } from "../common/page";
import type { Client } from "./client";
import { RopeRow } from "./RopeRow";
import { UploadRow } from "./UploadRow";
import { useFileDrop } from "./useFileDrop";
import { useRopes } from "./useRopes";
import { useUploads } from "./useUploads";

export function Library({ client }: { client: Client }) {
  const list = useRopes(client);
  const { uploads, upload } = useUploads(client, list.add);
  const dragging = useFileDrop(upload);
  const picker = useRef<HTMLInputElement>(null);

  return (
    <div className="library">
      <div className="heading">
        <h1>Library</h1>
        <button className="primary" onClick={() => picker.current?.click()}>
          Upload
        </button>
        <input
          ref={picker}
          type="file"
          multiple
          hidden
          onChange={({ target }) => {
            upload(target.files);
            // Otherwise choosing the same file again would be no change.
            target.value = "";
          }}
        />
      </div>
      {uploads.length > 0 && (
        <ul className="rows" aria-label="Uploads">
          {uploads.map((upload) => (
            <UploadRow key={upload.id} upload={upload} />
          ))}
        </ul>
      )}
      {list.ropes.length > 0 && (
        <ul className="rows" aria-label="Ropes">
          {list.ropes.map((rope) => (
            <RopeRow
              key={rope.id}
              client={client}
              rope={rope}
              onChanged={list.replace}
              onDeleted={list.remove}
            />
          ))}
        </ul>
      )}
      <ListEnd {...list} />
      {dragging && <div className="drop-target">Drop to upload</div>}
    </div>
  );
}

function ListEnd({ ropes, error, loading, hasMore, loadMore }: ReturnType<typeof useRopes>) {
  if (error !== null) {
    return (
      <Notice role="alert" title="The library could not be loaded">
        <p>{error}</p>
        <button onClick={loadMore}>Try again</button>
      </Notice>
    );
  }
  if (hasMore) {
    return (
      <button className="more" disabled={loading} onClick={loadMore}>
        {loading ? "Loading…" : "Show more"}
      </button>
    );
  }
  if (ropes.length > 0) return null;
  if (loading) return <Notice title="Loading…" />;
  return (
    <Notice title="The library is empty">
      <p>
        Drop an MP4, MOV or M4A file on this page, or choose Upload. It stays private until you say otherwise.
      </p>
    </Notice>
  );
}
