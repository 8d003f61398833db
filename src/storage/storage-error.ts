import { errorMessage } from '../common/error-message.js';

type StorageErrorKind = 'locked' | 'foreign' | 'newer-format' | 'damaged' | 'disk';

/** A data folder cannot be used. The message gives the cause and the cure. */
export class StorageError extends Error {
  override readonly name = 'StorageError';
  readonly kind: StorageErrorKind;

  constructor(kind: StorageErrorKind, message: string, options?: ErrorOptions) {
    super(message, options);
    this.kind = kind;
  }
}

/** Stored bytes are not what was written. The message names the part. */
export class Damage extends Error {}

/** Turns whatever went wrong in the folder at `path` into advice for its operator. */
export function explain(path: string, error: unknown): StorageError {
  if (error instanceof StorageError) return error;
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error;
  const text = errorMessage(cause);
  const code = cause instanceof Error && 'code' in cause ? cause.code : undefined;
  const because = (kind: StorageErrorKind, message: string): StorageError =>
    new StorageError(kind, message, { cause });

  if (code === 'LEVEL_LOCKED') {
    return because(
      'locked',
      `The data folder ${path} is in use by another process. Stop that node first, or use another folder.`,
    );
  }
  // LevelDB reports a file that is gone as an I/O error or a bad argument, not as corruption.
  if (
    cause instanceof Damage ||
    /^(Corruption|Invalid argument|NotFound)|^IO error.*(No such file|Invalid argument)/.test(text)
  ) {
    return because(
      'damaged',
      `The data folder ${path} is damaged: ${text}. This node may have lost what it acknowledged, ` +
        'so replace it: run `quorate member remove`, start it on an empty folder, and run ' +
        '`quorate member add`. If no majority is left, use `quorate restore`.',
    );
  }
  if (/no space left|quota exceeded|file too large/i.test(text)) {
    return because(
      'disk',
      `There is no room to write in the data folder ${path} (${text}). ` +
        'Nothing unstored was acknowledged. Free some space and start the node again.',
    );
  }
  return because(
    'disk',
    `The data folder ${path} cannot be read or written (${text}). ` +
      'Check the disk and the permissions, and start the node again.',
  );
}
