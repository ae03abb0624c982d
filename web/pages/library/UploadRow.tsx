import type { Upload } from "./useUploads";

export function UploadRow({ upload: { name, share, error, dismiss } }: { upload: Upload }) {
  return (
    <li className="upload">
      <div className="about">
        <span className="title">{name}</span>
        {error === undefined ? (
          <div className="progress">
            <progress aria-label={`Uploading ${name}`} value={share ?? 0} />
            <span className="muted">{describe(share)}</span>
          </div>
        ) : (
          <p className="error" role="alert">
            {error}
          </p>
        )}
      </div>
      <button className="quiet" onClick={dismiss}>
        {error === undefined ? "Cancel" : "Dismiss"}
      </button>
    </li>
  );
}

function describe(share: number | undefined): string {
  if (share === undefined) return "Waiting";
  return share < 1 ? `${Math.floor(share * 100)}%` : "Storing…";
}
