// Appends to the data folder in its first argument without end, and prints each acknowledged index.
import { writeSync } from 'node:fs';
import { DataFolder } from '../../dist/src/storage/data-folder.js';

const SNAPSHOT_EVERY = 25;

// Reports, and lets the process end by itself: an acknowledgement after this would be seen.
function fail(error) {
  console.error(`${error.kind}: ${error.message}`);
  process.exitCode = 1;
}

function append(storage, index, snapshots) {
  const data = Buffer.alloc(3000, index);
  const write = {
    entries: [{ index, term: 1, kind: 'command', data }],
    hardState: { term: 1, votedFor: 'n1', commitIndex: index - 1 },
  };
  const done = () => {
    writeSync(1, `${index}\n`);
    append(storage, index + 1, snapshots);
  };
  if (!snapshots || index % SNAPSHOT_EVERY !== 0) return storage.write(write, done);
  const meta = { index: index - 1, term: 1, members: [], chunkCount: 1 };
  storage.stageChunk(index, 0, Buffer.from(`state at ${meta.index}`), () =>
    storage.write({ ...write, snapshot: { stagingId: index, meta, discardLog: false } }, done),
  );
}

try {
  const folder = await DataFolder.open({ path: process.argv[2], nodeId: 'n1', onFailure: fail });
  const { snapshot, entries } = folder.takeStoredState();
  const next = (snapshot?.index ?? 0) + entries.length + 1;
  append(folder.storage, next, process.argv[3] === 'snapshots');
} catch (error) {
  fail(error);
}
