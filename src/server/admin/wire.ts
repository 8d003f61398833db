export * from '../../protocol/generated/quorate/v1/admin.js';
