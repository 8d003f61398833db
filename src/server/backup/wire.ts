export * from '../../protocol/generated/quorate/v1/backup.js';
