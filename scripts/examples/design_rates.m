function rates = design_rates(file)
% The rates [drops, users] in bit/s/Hz of a .mat design from sfim-export, by the equations of docs/model.md.
s = load(file);
assert(s.format_version == 1 && isfield(s, 'gain') && ~(isfield(s, 'conserve_energy') && s.conserve_energy) ...
    && ~isfield(s, 'custom_model'), 'This needs the paper''s link and model, on paths and without the energy cap.');
lambda = 299792458 / s.frequency_hz;
[D, L, N] = size(s.phase_rad);
K = size(s.power_w, 2);
loss_db = zeros(1, L);
if isfield(s, 'insertion_loss_db'), loss_db(:) = s.insertion_loss_db; end
rates = zeros(D, K);
for drop = 1:D
    field = diag(sqrt(s.power_w(drop, :)));  % a row for each antenna, a column for each stream
    if isfield(s, 'precoder'), field = reshape(s.precoder(drop, :, :), [], K); end
    xz = s.antenna_xz_m;  offset = zeros(size(xz, 1), 1);  area = s.antenna_area_m2;
    for layer = 1:L
        next_offset = reshape(s.offset_m(drop, layer, :), N, 1);
        dy = s.gap_m(layer) + next_offset - offset.';
        d = sqrt((s.atom_xz_m(:, 1) - xz(:, 1).').^2 + (s.atom_xz_m(:, 2) - xz(:, 2).').^2 + dy.^2);
        hop = area * dy ./ d.^2 .* (1 ./ (2*pi*d) - 1j/lambda) .* exp(2j*pi*d/lambda);
        field = 10^(-loss_db(layer)/20) * exp(1j*reshape(s.phase_rad(drop, layer, :), N, 1)) .* (hop * field);
        xz = s.atom_xz_m;  offset = next_offset;  area = s.atom_area_m2;
    end
    atoms = [xz(:, 1) - xz(1, 1), offset, xz(:, 2) - xz(1, 2)];
    for k = 1:K
        az = reshape(s.azimuth(drop, k, :), [], 1);  ze = reshape(s.zenith(drop, k, :), [], 1);
        steering = exp(2j*pi/lambda * [cos(az).*sin(ze), sin(az).*sin(ze), cos(ze)] * atoms.');
        power = abs(reshape(s.gain(drop, k, :), 1, []) * steering * field).^2;
        rates(drop, k) = log2(1 + power(k) / (sum(power([1:k-1, k+1:K])) + s.noise_w));
    end
end
end
