export function Tabs<Name extends string>(props: {
  names: readonly Name[];
  shown: Name;
  show: (name: Name) => void;
}) {
  return (
    <div className="tabs" role="group" aria-label="Sections">
      {props.names.map((name) => (
        <button key={name} aria-pressed={name === props.shown} onClick={() => props.show(name)}>
          {name}
        </button>
      ))}
    </div>
  );
}
