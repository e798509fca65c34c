% Writes the files beside it, when it is run by Octave. They were written by Octave 7.3.
G = reshape(1:12, 2, 3, 2) + 1i;
R = [1 2 3; 4 5 6];
narrow = single(R);
small = int8(R);
mask = [true false];
labels = 1:4;
global noise
noise = 1e-13;
note = sprintf("two lines\n# name: fake\n# type: scalar\n7\n");
square = @(x) x * R;
options = struct();
grid = {R, 2 * R, 3 * R; 4 * R, 5 * R, 6 * R};
ragged = {R, [1 2], "text"};
runs = struct("G", {R, 2 * R});
nested = {struct("link", struct("G", R)), struct("link", struct("G", 1i * R))};
thin = sparse([1 0; 0 2i]);
phases = diag([1i 2]);
last = [NaN Inf NA];

save_header_format_string("# Created by Octave");
save -text text.mat
save -hdf5 hdf5.mat
clear square
save -v7 v7.mat
